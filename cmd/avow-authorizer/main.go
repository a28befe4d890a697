// Avow-authorizer is a Lambda authorizer for API Gateway that verifies JWTs.
package main

import (
	"github.com/avow/avow/internal/authorizer"
	"github.com/avow/avow/internal/lambdaenv"
)

func main() { lambdaenv.Start(authorizer.New()) }
