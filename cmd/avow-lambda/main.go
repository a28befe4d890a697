// Avow-lambda is the issuer, and its scheduled tasks, on AWS Lambda.
package main

import (
	"context"

	"github.com/avow/avow/internal/lambdaenv"
	"github.com/avow/avow/internal/lambdaissuer"
)

func main() { lambdaenv.Start(lambdaissuer.New(context.Background())) }
