package dedicated

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Redis serves its sockets roughly in the order in which their bytes arrived. Celery relies on that: it sends
// SUBSCRIBE, and causes the message without waiting for the confirmation. Here the SUBSCRIBE may first need a
// connection, while the write takes a lane that is open. So writes wait for the setups that began before them.

// setupPatience is how long one setup may hold writes back.
const setupPatience = 500 * time.Millisecond

// setups are the changes of subscriptions that Redis has yet to confirm.
type setups struct {
	count atomic.Int32 // len(open)

	mu   sync.Mutex      // guards open
	open []chan struct{} // each is closed when its setup ends
}

// BeginSetup holds other clients' writes back until end is called. Any goroutine may call either.
func (s *Set) BeginSetup() (end func()) {
	all, done := &s.pool.setups, make(chan struct{})
	s.ownSetups.Add(1)
	all.mu.Lock()
	all.open = append(all.open, done)
	all.count.Add(1)
	all.mu.Unlock()
	release := sync.OnceFunc(func() {
		all.mu.Lock()
		defer all.mu.Unlock()
		all.open = slices.DeleteFunc(all.open, func(other chan struct{}) bool { return other == done })
		all.count.Add(-1)
		s.ownSetups.Add(-1)
		close(done)
	})
	timer := time.AfterFunc(setupPatience, release)
	return func() {
		timer.Stop()
		release()
	}
}

// AwaitSetups returns when the setups that are open now have ended. A client that has one itself does not wait.
func (s *Set) AwaitSetups() (waited bool) {
	waited = s.pool.setups.count.Load() > 0 && s.ownSetups.Load() == 0
	if waited {
		s.pool.setups.await()
	}
	return waited
}

func (all *setups) await() {
	all.mu.Lock()
	open := slices.Clone(all.open)
	all.mu.Unlock()
	for _, done := range open {
		<-done
	}
}
