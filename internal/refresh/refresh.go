// Package refresh keeps a remote value up to date without a timer.
//
// Lambda freezes timers between invocations, so readers drive every reload.
// A reader late in the value's life starts one and goes on; a reader who finds
// the value expired waits for it. All readers share one load.
package refresh

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// A Snapshot is one loaded value. It must not be modified.
type Snapshot[T any] struct {
	Value T
	At    time.Time // when its load began
	life  time.Duration
}

// Expired reports whether the snapshot has outlived its life. A clock that was
// set back counts as expiry.
func (s *Snapshot[T]) Expired(now time.Time) bool {
	age := now.Sub(s.At)
	return age < -time.Second || age >= s.life
}

// A Value loads a T on demand. Set the exported fields before first use.
type Value[T any] struct {
	// Load returns the value and how long it stays fresh. last is the zero T
	// the first time.
	Load    func(ctx context.Context, last T) (T, time.Duration, error)
	Now     func() time.Time
	Timeout time.Duration // for one Load
	Retry   time.Duration // the pause after a failed Load

	current atomic.Pointer[Snapshot[T]]

	mu       sync.Mutex
	flight   *flight
	err      error // of the last load
	failedAt time.Time
	forcedAt time.Time
}

type flight struct {
	began time.Time
	done  chan struct{}
}

// now drops the monotonic reading, which may stand still while a VM is paused.
func (v *Value[T]) now() time.Time { return v.Now().Round(0) }

// Set installs a value that was got some other way.
func (v *Value[T]) Set(value T, life time.Duration) {
	v.current.Store(&Snapshot[T]{Value: value, At: v.now(), life: life})
}

// Peek returns the last good snapshot, or nil, and loads nothing.
func (v *Value[T]) Peek() *Snapshot[T] { return v.current.Load() }

// Get returns a fresh snapshot. If none can be had it returns the reason,
// along with the last good snapshot, which is nil if there never was one.
func (v *Value[T]) Get(ctx context.Context) (*Snapshot[T], error) {
	s, now := v.current.Load(), v.now()
	if s != nil && !s.Expired(now) && now.Sub(s.At) < s.life-s.life/4 {
		return s, nil
	}

	v.mu.Lock()
	if latest := v.current.Load(); latest != s && !latest.Expired(now) {
		v.mu.Unlock()
		return latest, nil
	}
	err := v.err
	if err == nil || !within(v.failedAt, now, v.Retry) {
		v.start(now)
	}
	f := v.flight
	// While the source is known to be down, nobody queues behind its timeouts.
	down := err != nil && within(v.failedAt, now, 2*(v.Retry+v.Timeout))
	v.mu.Unlock()

	switch {
	case s != nil && !s.Expired(now):
		return s, nil
	case f == nil, s != nil && down:
		return s, err
	}
	return v.wait(ctx, f)
}

// Never is the gap with which Force starts no load, and only waits for one
// that is under way.
const Never time.Duration = -1

// A load that failed does not use up a gap longer than this.
const longestFailedGap = 10 * time.Second

// Force loads again although the snapshot may be fresh, unless it did so less
// than gap ago. Its results are those of Get.
func (v *Value[T]) Force(ctx context.Context, gap time.Duration) (*Snapshot[T], error) {
	now := v.now()
	v.mu.Lock()
	earlier := v.flight
	v.mu.Unlock()
	if earlier != nil && within(earlier.began, now, v.Timeout) {
		// That load may have read the source before the change we are after.
		if s, err := v.wait(ctx, earlier); err != nil {
			return s, err
		}
	}

	v.mu.Lock()
	if v.err != nil {
		gap = min(gap, longestFailedGap)
	}
	if gap != Never && !within(v.forcedAt, v.now(), gap) {
		v.forcedAt = v.now()
		v.start(v.forcedAt)
	}
	f, err := v.flight, v.err
	v.mu.Unlock()
	if f == nil {
		return v.current.Load(), err
	}
	return v.wait(ctx, f)
}

// start begins a load unless one is under way. A load older than its timeout
// was frozen with the process, and is abandoned. v.mu is held.
func (v *Value[T]) start(now time.Time) {
	if v.flight != nil && within(v.flight.began, now, v.Timeout+time.Second) {
		return
	}
	f := &flight{began: now, done: make(chan struct{})}
	v.flight = f
	var last T
	if s := v.current.Load(); s != nil {
		last = s.Value
	}
	go func() {
		defer close(f.done)
		// Not a reader's context: one reader giving up must not fail the rest.
		ctx, cancel := context.WithTimeout(context.Background(), v.Timeout)
		defer cancel()
		value, life, err := v.Load(ctx, last)

		v.mu.Lock()
		defer v.mu.Unlock()
		if v.flight != f {
			return
		}
		v.flight, v.err = nil, err
		if err != nil {
			v.failedAt = v.now()
			return
		}
		v.current.Store(&Snapshot[T]{Value: value, At: f.began, life: life})
	}()
}

func (v *Value[T]) wait(ctx context.Context, f *flight) (*Snapshot[T], error) {
	for {
		select {
		case <-f.done:
		case <-ctx.Done():
			return v.current.Load(), ctx.Err()
		}
		v.mu.Lock()
		s, err, next := v.current.Load(), v.err, v.flight
		v.mu.Unlock()
		abandoned := err == nil && next != nil && (s == nil || s.At.Before(f.began))
		if !abandoned {
			return s, err
		}
		f = next
	}
}

func within(then, now time.Time, d time.Duration) bool {
	since := now.Sub(then)
	return since > -time.Second && since < d && d > 0
}
