package server

import (
	"net/http"
	"os"
	"runtime"
	"runtime/debug"
	"sync"
	"time"
)

// This file keeps the server small under a crowd of callers.

const (
	turnsPerCore = 32
	longestTurn  = 100 * time.Millisecond
	longestWait  = time.Second
)

// takeTurns has POSTs wait, unread, while the cores have enough to do: a request
// that has begun holds several times the memory of one that has not.
//
// It refuses nothing. A turn lapses, so that slow senders and stalled upstreams
// do not keep others out, and a request that has waited long goes ahead anyway.
func takeTurns(next http.Handler) http.Handler {
	turns := make(chan struct{}, turnsPerCore*max(2, runtime.GOMAXPROCS(0)))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodPost {
			next.ServeHTTP(w, r)
			return
		}
		crowded := len(turns) == cap(turns)
		select {
		case turns <- struct{}{}:
			end := sync.OnceFunc(func() { <-turns })
			defer time.AfterFunc(longestTurn, end).Stop()
			defer end()
		case <-time.After(longestWait):
		}
		if crowded {
			onAnotherStack(func() { next.ServeHTTP(w, r) })
		} else {
			next.ServeHTTP(w, r)
		}
	})
}

// onAnotherStack spares a connection's goroutine the 32 KiB stack that the AWS
// SDK needs, and that it would keep while waiting for its next turn.
func onAnotherStack(work func()) {
	panicked := make(chan any)
	go func() {
		defer func() { panicked <- recover() }()
		work()
	}()
	if value := <-panicked; value != nil {
		panic(value) // for net/http to log
	}
}

// Go lets garbage grow as large as the live heap. That collects too often when
// the heap is small, and doubles the server's size when it is not. With this
// ballast, which is never touched and so takes no memory, the allowance is 6 MB
// and a quarter of the live heap.
const (
	ballastSize = 24 << 20
	gcPercent   = 25
)

// paceCollector sets the ballast aside, while the heap is still fresh. start
// sets the pace, once the configuration has loaded, and stop lets the ballast
// go. Neither does anything if the operator has set the collector.
func paceCollector() (start, stop func()) {
	if os.Getenv("GOGC")+os.Getenv("GOMEMLIMIT") != "" {
		return func() {}, func() {}
	}
	ballast := make([]byte, ballastSize)
	return func() { debug.SetGCPercent(gcPercent) }, func() { runtime.KeepAlive(ballast) }
}
