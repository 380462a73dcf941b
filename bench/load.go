package main

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync"
	"time"
)

// load is the benchmark's own generator, for what redis-benchmark cannot send: keys in order or
// by Zipf's law, a mix of commands, a fixed rate. It stops at count or length, whichever is set.
type load struct {
	clients, pipeline int
	next              request
	count             int
	length            time.Duration
	// rate, if set, is the pipelines per second that are sent whether or not the server keeps up.
	// Otherwise each client sends again as soon as it has its replies.
	rate int
	// absent says that the keys do not exist, so that a null is the right reply.
	absent bool
}

// outcome is what a load generator saw.
type outcome struct {
	requests  int
	elapsed   time.Duration
	p50, p99  time.Duration
	latencies []time.Duration // of each pipeline, if the generator tells
}

// sweep sends a command once for each key.
func sweep(ctx context.Context, addr string, keys int, c command) error {
	_, err := load{clients: 8, pipeline: deepPipeline, next: inOrder(c, keys), count: keys}.run(ctx, addr)
	return err
}

// loadRun is one run of a load.
type loadRun struct {
	load
	start time.Time
	// tickets, at a fixed rate, carries the time at which each pipeline fell due. Latency counts from
	// then, so that a stall is charged to all the requests that it delays.
	tickets chan time.Time

	mu        sync.Mutex // guards next and the fields below
	sent      int
	latencies []time.Duration
}

func (ld load) run(ctx context.Context, addr string) (outcome, error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	conns := make([]net.Conn, ld.clients)
	for i := range conns {
		conn, err := dial(ctx, addr)
		if err != nil {
			return outcome{}, err
		}
		context.AfterFunc(ctx, func() { _ = conn.Close() })
		conns[i] = conn
	}
	r := &loadRun{load: ld, start: time.Now()}
	var running sync.WaitGroup
	spawn := func(f func() error) {
		running.Go(func() {
			if err := f(); err != nil {
				fail(err)
			}
		})
	}
	if ld.rate > 0 {
		r.tickets = make(chan time.Time, int(ld.length.Seconds()*float64(ld.rate)))
		spawn(r.pace)
	}
	for _, conn := range conns {
		spawn(func() error { return r.client(conn) })
	}
	running.Wait()
	elapsed := time.Since(r.start)
	return outcome{r.sent, elapsed, percentile(r.latencies, 50), percentile(r.latencies, 99), r.latencies}, context.Cause(ctx)
}

func (r *loadRun) pace() error {
	defer close(r.tickets)
	clock, err := newAlarm()
	if err != nil {
		return err
	}
	defer clock.close()
	for i := range cap(r.tickets) {
		if err := clock.sleepUntil(r.start.Add(time.Duration(i) * time.Second / time.Duration(r.rate))); err != nil {
			return err
		}
		r.tickets <- time.Now()
	}
	return nil
}

// due waits until the next pipeline is to be sent, and reports false when the time is up.
func (r *loadRun) due() (time.Time, bool) {
	if r.tickets != nil {
		at, ok := <-r.tickets
		return at, ok
	}
	now := time.Now()
	return now, r.length == 0 || now.Sub(r.start) < r.length
}

func (r *loadRun) nextPipeline(buf []byte) (_ []byte, commands int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	commands = r.pipeline
	if r.length == 0 {
		commands = min(commands, r.count-r.sent)
	}
	for range commands {
		buf = r.next(buf)
	}
	r.sent += commands
	return buf, commands
}

func (r *loadRun) client(conn net.Conn) error {
	replies := bufio.NewReaderSize(conn, 16<<10)
	var buf []byte
	for {
		began, ok := r.due()
		if !ok {
			return nil
		}
		var commands int
		if buf, commands = r.nextPipeline(buf[:0]); commands == 0 {
			return nil
		}
		if err := r.exchange(conn, replies, buf, commands); err != nil {
			return err
		}
		took := time.Since(began)
		r.mu.Lock()
		r.latencies = append(r.latencies, took)
		r.mu.Unlock()
	}
}

// exchange sends a pipeline and reads past its replies.
func (ld load) exchange(conn net.Conn, replies *bufio.Reader, pipeline []byte, commands int) error {
	if err := conn.SetDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	if _, err := conn.Write(pipeline); err != nil {
		return err
	}
	if !ld.absent {
		return skipReplies(replies, commands)
	}
	for range commands {
		if err := skipReplies(replies, 1); !errors.Is(err, errAbsent) {
			return cmp.Or(err, errors.New("a key that was never written exists"))
		}
	}
	return nil
}

var errAbsent = errors.New("a key that was written is absent")

// skipReplies reads n RESP2 replies without keeping them. An error or a null fails the run:
// both are cheaper to send than a value, and would pass for speed.
func skipReplies(r *bufio.Reader, n int) error {
	for ; n > 0; n-- {
		line, err := r.ReadSlice('\n')
		if err != nil {
			return fmt.Errorf("reading a reply: %w", err)
		}
		kind := line[0]
		if kind == '+' || kind == ':' {
			continue
		}
		size, err := strconv.Atoi(string(bytes.TrimSpace(line[1:])))
		switch {
		case err != nil || kind != '$' && kind != '*':
			return fmt.Errorf("the server replied %q", bytes.TrimSpace(line))
		case size < 0:
			return errAbsent
		case kind == '*':
			n += size
		default:
			if _, err := r.Discard(size + len("\r\n")); err != nil {
				return fmt.Errorf("reading a reply: %w", err)
			}
		}
	}
	return nil
}
