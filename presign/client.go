package presign

import (
	"net/http"
)

// NewClient returns an HTTP client that sends a fresh token with each request.
// Use it for the audience's service alone. When that redirects to another host
// or scheme, the token is not sent on.
func NewClient(config Config) (*http.Client, error) {
	source, err := NewTokenSource(config)
	if err != nil {
		return nil, err
	}
	var c http.Client
	if config.HTTPClient != nil {
		c = *config.HTTPClient
	}
	if c.Transport == nil {
		c.Transport = http.DefaultTransport
	}
	c.Transport = &transport{source, c.Transport}
	return &c, nil
}

// Unlike oauth2.Transport, this one heeds the request's context while it waits
// for a token, and does not follow a redirect to a stranger with one.
type transport struct {
	source *TokenSource
	base   http.RoundTripper
}

func (t *transport) RoundTrip(req *http.Request) (*http.Response, error) {
	for hop := req; hop.Response != nil; hop = hop.Response.Request {
		if from := hop.Response.Request; from == nil || from.URL.Host != req.URL.Host || from.URL.Scheme != req.URL.Scheme {
			return t.base.RoundTrip(req)
		}
	}
	token, err := t.source.token(req.Context())
	if err != nil {
		if req.Body != nil {
			_ = req.Body.Close() // a RoundTripper must
		}
		return nil, err
	}
	req = req.Clone(req.Context())
	token.SetAuthHeader(req)
	return t.base.RoundTrip(req)
}
