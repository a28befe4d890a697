// Package echoauth is the verifier's middleware for echo v4. Its replies are
// those of [verifier.Verifier.Middleware].
package echoauth

import (
	"github.com/labstack/echo/v4"

	"github.com/avow/avow/verifier"
)

// Middleware admits only requests with a token that v accepts.
func Middleware(v *verifier.Verifier) echo.MiddlewareFunc {
	return echo.WrapMiddleware(v.Middleware)
}

// RequireScopes admits only tokens that grant every one of scopes. It goes
// after Middleware; without that, it refuses every request.
func RequireScopes(scopes ...string) echo.MiddlewareFunc {
	return echo.WrapMiddleware(verifier.RequireScopes(scopes...))
}

// Claims returns the claims that Middleware verified for this request.
func Claims(c echo.Context) (verifier.Claims, bool) {
	return verifier.FromContext(c.Request().Context())
}
