package refresh_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/avow/avow/internal/avowtest"
	"github.com/avow/avow/internal/refresh"
)

// gated returns a Value whose nth load returns n, or the error that the test sends it.
func gated(clock *Clock) (v *refresh.Value[int64], results [4]chan error, loads *atomic.Int64) {
	for i := range results {
		results[i] = make(chan error, 1)
	}
	loads = &atomic.Int64{}
	v = &refresh.Value[int64]{Now: clock.Now, Timeout: time.Minute, Retry: time.Second}
	v.Load = func(context.Context, int64) (int64, time.Duration, error) {
		n := loads.Add(1)
		return n, time.Hour, <-results[n]
	}
	v.Set(0, time.Hour)
	return v, results, loads
}

func TestALoadFrozenWithTheProcessIsAbandoned(t *testing.T) {
	var clock Clock
	v, results, loads := gated(&clock)
	clock.Advance(50 * time.Minute)
	Equal(t, Must(v.Get(t.Context())).Value, 0) // starts a load, and does not wait
	Eventually(t, "the load", func() bool { return loads.Load() == 1 })

	clock.Advance(5 * time.Hour)
	results[2] <- nil
	Equal(t, Must(v.Get(t.Context())).Value, 2)
	results[1] <- nil
	Equal(t, Must(v.Get(t.Context())).Value, 2)
}

func TestNobodyWaitsOnASourceThatIsKnownToBeDown(t *testing.T) {
	var clock Clock
	v, results, _ := gated(&clock)
	clock.Advance(2 * time.Hour)
	results[1] <- errors.New("down")
	for range 2 { // the second load stays blocked
		last, err := v.Get(t.Context())
		Contains(t, err, "down")
		Equal(t, last.Value, 0)
		clock.Advance(2 * time.Second)
	}
	results[2] <- nil
	Eventually(t, "recovery", func() bool { s, err := v.Get(t.Context()); return err == nil && s.Value == 2 })
}

func TestAClockSetBackDoesNotStretchALife(t *testing.T) {
	var clock Clock
	v, results, _ := gated(&clock)
	clock.Advance(-24 * time.Hour)
	results[1] <- nil
	Equal(t, Must(v.Get(t.Context())).Value, 1)
}
