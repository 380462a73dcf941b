package backend

import (
	"bytes"
	"errors"
	"os"
	"runtime"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// framing is how a pipe cuts up what it reads.
type framing int32

const (
	wholeFrames framing = iota
	unwrapArray         // the next array is a frame of its header alone, and each of its elements another
	plainBytes          // replies no longer pair with commands, and a request is done once it is written
)

// read pairs replies with requests until the connection fails.
func (p *Pipe) read(conn *Conn) error {
	var r *Request // the one being answered
	heard := clock.Now()
	conn.Allow(p.timeout)
	for {
		frame, err := p.nextFrame(conn)
		if frame != nil && r == nil {
			r = p.oldest()
		}
		switch {
		case err != nil:
			return err
		case frame == nil:
			if r == nil && p.shared {
				// The next read most likely finds nothing, so the clients that were just answered go first.
				// The benchmark "alone" shows what that earns.
				runtime.Gosched()
			}
			switch err := conn.Fill(); {
			case err == nil:
				heard = clock.Now()
				if p.stall.began != 0 {
					p.endStall(conn)
				}
			case !errors.Is(err, os.ErrDeadlineExceeded):
				return err
			case p.stall.began == 0 && p.stayPatient(conn, heard):
			case p.sitOut(conn):
				r = nil // it may have been dismissed
			default:
				return err
			}
		case p.owner.take(frame, r):
		case r == nil:
			return errors.New("a reply came that no command asked for")
		case r.accept(frame):
			p.complete(r)
			p.owner.answered(r, heard)
			r = nil
		}
	}
}

func (p *Pipe) nextFrame(conn *Conn) ([]byte, error) {
	unread := conn.Unread()
	switch how := framing(p.framing.Load()); {
	case how == wholeFrames || len(unread) == 0:
	case how == plainBytes:
		conn.Skip(len(unread))
		return unread, nil
	case unread[0] == '*':
		end := bytes.IndexByte(unread, '\n') + 1
		if end == 0 {
			return nil, nil
		}
		conn.Skip(end)
		p.framing.CompareAndSwap(int32(unwrapArray), int32(wholeFrames))
		return unread[:end], nil
	}
	return conn.Next()
}

// stayPatient moves the read deadline on, unless Redis has owed a reply for too long. Looking only
// when the deadline strikes keeps timers off the path of a request.
func (p *Pipe) stayPatient(conn *Conn, heard clock.Time) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.pausedUntil != nil {
		heard = max(heard, clock.Time(p.pausedUntil.Load()))
	}
	if oldest := p.inFlight.first; oldest == nil || oldest.Long || heard > clock.Now() {
		return conn.Idle(p.timeout)
	}
	return conn.Allow(p.timeout - (clock.Now() - max(heard, p.waiting)))
}

func (p *Pipe) oldest() *Request {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.inFlight.first
}

func (p *Pipe) complete(r *Request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.inFlight.pop()
	p.lastHeard = r.sent
	if r.Heartbeat() && resp.HasCode(r.replies, "NOPERM") {
		p.pings.refused = true
	}
	p.closeIfDrained()
}
