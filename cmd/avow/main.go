// Avow exchanges a workload's identity for a short-lived JWT or AWS credentials.
package main

import (
	"os"

	"github.com/avow/avow/internal/cli"
)

func main() { os.Exit(cli.Main(os.Args[1:])) }
