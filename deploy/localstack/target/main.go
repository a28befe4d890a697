// Target is a sample service that admits tokens for the audience ledger.
package main

import (
	"fmt"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/avow/avow/verifier"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: target ISSUER-URL LISTEN-ADDRESS")
	}
	v, err := verifier.New(verifier.Config{Issuer: os.Args[1], Audiences: []string{"ledger"}})
	if err != nil {
		log.Fatal(err)
	}
	hello := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		claims, _ := verifier.FromContext(r.Context())
		w.Header().Set("Content-Type", "text/plain")
		_, _ = fmt.Fprintln(w, "hello,", claims.Subject())
	})
	server := &http.Server{Addr: os.Args[2], Handler: v.Middleware(hello), ReadTimeout: 10 * time.Second}
	log.Fatal(server.ListenAndServe())
}
