// Imports is an empty handler that links the issuer's two largest dependencies,
// and calls neither.
package main

import (
	_ "cel.dev/cel-go/cel"
	"github.com/aws/aws-lambda-go/lambda"
	_ "github.com/aws/aws-sdk-go-v2/config"
	_ "github.com/aws/aws-sdk-go-v2/service/dynamodb"
	_ "github.com/aws/aws-sdk-go-v2/service/iam"
	_ "github.com/aws/aws-sdk-go-v2/service/kms"
	_ "github.com/aws/aws-sdk-go-v2/service/s3"
)

func main() { lambda.Start(func() error { return nil }) }
