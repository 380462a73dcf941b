package main

import (
	"bytes"
	"context"
	"io"
	"net"
	"sync"
	"time"
)

// relay puts a server at a distance. Requests pass at once and replies are held for the whole round
// trip, which needs half the timers of a delay each way. As all wait equally long, one queue is in
// order of time, and one goroutine with one alarm serves every connection.
type relay struct {
	addr    string
	target  string
	delay   time.Duration
	queue   chan parcel
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu    sync.Mutex // guards holds
	holds []time.Duration
}

// parcel is bytes on their way to a client. Nil data closes it.
type parcel struct {
	to      net.Conn
	data    []byte
	arrived time.Time
}

func startRelay(ctx context.Context, target string, delay time.Duration) (*relay, error) {
	clock, err := newAlarm()
	if err != nil {
		return nil, err
	}
	listener, err := listen(ctx)
	if err != nil {
		clock.close()
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	r := &relay{addr: listener.Addr().String(), target: target, delay: delay, queue: make(chan parcel, 4096), cancel: cancel}
	r.running.Go(func() { r.deliver(ctx, clock) })
	r.running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			r.running.Go(func() { r.serve(ctx, client) })
		}
	})
	return r, nil
}

func (r *relay) close() {
	r.cancel()
	r.running.Wait()
}

func (r *relay) serve(ctx context.Context, client net.Conn) {
	context.AfterFunc(ctx, func() { _ = client.Close() })
	backend, err := dial(ctx, r.target)
	if err != nil {
		_ = client.Close()
		return
	}
	r.running.Go(func() {
		// The wrappers keep io.Copy from splice(2), which takes more system calls for a small request.
		_, _ = io.Copy(struct{ io.Writer }{backend}, struct{ io.Reader }{client})
		_ = backend.Close()
	})
	buf := make([]byte, 32<<10)
	for err == nil {
		p := parcel{to: client}
		var n int
		if n, err = backend.Read(buf); err == nil {
			p.data = bytes.Clone(buf[:n])
		}
		p.arrived = time.Now()
		select {
		case r.queue <- p:
		case <-ctx.Done():
			return
		}
	}
}

func (r *relay) deliver(ctx context.Context, clock *alarm) {
	defer clock.close()
	defer r.cancel()
	for {
		var p parcel
		select {
		case p = <-r.queue:
		case <-ctx.Done():
			return
		}
		if clock.sleepUntil(p.arrived.Add(r.delay)) != nil {
			return
		}
		if p.data == nil {
			_ = p.to.Close()
			continue
		}
		r.mu.Lock()
		r.holds = append(r.holds, time.Since(p.arrived))
		r.mu.Unlock()
		_, _ = p.to.Write(p.data) // serve notices a client that has left
	}
}

// takeHolds returns how long replies were really held since it was last called.
func (r *relay) takeHolds() []time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	holds := r.holds
	r.holds = nil
	return holds
}
