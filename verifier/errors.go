package verifier

import "errors"

// Each error from Verify wraps one of these; tell them apart with errors.Is.
// All but ErrUnavailable mean that the token is refused.
var (
	ErrMalformed   = errors.New("the token is malformed")
	ErrAlgorithm   = errors.New("the token's algorithm is not accepted")
	ErrIssuer      = errors.New("the token is from another issuer")
	ErrAudience    = errors.New("the token is for another audience")
	ErrExpired     = errors.New("the token has expired")
	ErrNotYetValid = errors.New("the token is not valid yet")
	ErrUnknownKey  = errors.New("the token's key is not in the issuer's key set")
	ErrSignature   = errors.New("the token's signature is wrong")

	// ErrUnavailable says nothing about the token: try again later.
	ErrUnavailable = errors.New("the issuer's keys cannot be had")
)
