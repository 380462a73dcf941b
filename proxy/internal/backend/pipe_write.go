package backend

import (
	"runtime"
	"slices"
	"sync/atomic"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/sock"
)

// write is the goroutine that sends what has been submitted. What it takes at one time is a flush.
func (p *Pipe) write(conn *Conn, stop *atomic.Bool) {
	var flush []*Request
	var commands []byte
	var turn sock.Turn
	defer turn.Close()
	for range p.wake { // cheaper than a select, as the benchmark "alone" shows
		if stop.Load() {
			return
		}
		if p.shared {
			p.awaitOthers(&turn)
		}
		p.mu.Lock()
		flush, p.unsent = p.unsent, flush
		p.unsentBytes, p.taking = 0, true
		last := p.lastWrite
		p.mu.Unlock()

		flush = p.owner.beforeWrite(flush) // outside the lock, which every client needs
		for _, r := range flush {
			commands = r.appendTo(commands)
		}
		paired := p.markWritten(flush)
		err := p.writeInSteps(conn, commands)
		if !paired {
			for _, r := range flush {
				r.handBack()
			}
		}
		clear(flush)
		flush, commands = flush[:0], Recycle(commands)
		if err != nil {
			return // the reader will learn of it too, after the replies that did come
		}
		if last {
			conn.CloseWrite()
			return
		}
	}
}

func (p *Pipe) wakeWriter() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

// CloseWrite tells Redis, after the commands so far, that the client has left.
func (p *Pipe) CloseWrite() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lastWrite = true
	p.wakeWriter()
}

// markWritten lets the reader pair replies with these requests, and reports whether it will.
func (p *Pipe) markWritten(flush []*Request) (paired bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := clock.Now()
	turn := now
	if p.inFlight.first != nil { // Redis may read these along with the unanswered ones, in a turn that has already begun
		turn = p.lastHeard
	}
	paired = framing(p.framing.Load()) != plainBytes
	for _, r := range flush {
		r.Written, r.Company, r.sent, r.turn = true, len(flush)-1, now, turn
		if paired {
			p.inFlight.push(r)
		}
	}
	p.taking = false
	p.closeIfDrained()
	return paired
}

// fullWrite is as much as Redis reads at once, so a larger write spares it nothing.
const fullWrite = 16 << 10

// awaitOthers lets the clients whose commands have already arrived add them, so that one write carries
// them all. It goes on only while that brings more, so a client that is alone does not wait.
// The benchmark "set" shows what it earns.
func (p *Pipe) awaitOthers(turn *sock.Turn) {
	runtime.Gosched()
	for known := 1; ; turn.Wait() {
		p.mu.Lock()
		requests, size := len(p.unsent), p.unsentBytes
		p.mu.Unlock()
		if requests <= known || size >= fullWrite {
			return
		}
		known = requests
	}
}

// writeStep is how much of a large command must go out within the timeout.
const writeStep = 256 << 10

func (p *Pipe) writeInSteps(conn *Conn, commands []byte) error {
	p.writing.Store(true)
	defer p.writing.Store(false)
	for step := range slices.Chunk(commands, writeStep) {
		if err := conn.Write(step); err != nil {
			return err
		}
		if len(step) == writeStep && !p.shared { // on a shared pipe, others' requests must not wait without end
			p.mu.Lock()
			p.waiting = clock.Now()
			p.mu.Unlock()
		}
	}
	return nil
}
