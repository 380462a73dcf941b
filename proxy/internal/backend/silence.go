package backend

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// A node is silent from when its link, or the dial of one, has waited out the timeout. Nobody else need wait
// that long then: whatever takes a new connection fails at once, and only probes are sent. The link and the
// lanes sit the silence out (pipe_stall.go), for as long as it may be Redis's and not just their own.

const (
	probeInterval = 250 * time.Millisecond
	probeTimeout  = 2 * time.Second
	// grace is how much later than a probe the link may be answered, and a lane than the link.
	grace = 500 * time.Millisecond
)

// silence is one time during which a node does not answer.
type silence struct{ cause error }

func timedOut(err error) bool {
	return errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.DeadlineExceeded)
}

func (n *Node) beginSilence(cause error) {
	s := &silence{cause}
	if !n.silence.CompareAndSwap(nil, s) {
		return
	}
	n.running.Go(func() {
		for n.silence.Load() == s && n.ctx.Err() == nil {
			n.running.Go(func() {
				if !timedOut(n.probe()) && n.silence.CompareAndSwap(s, nil) {
					n.gate.record(nil)
				}
			})
			select {
			case <-time.After(probeInterval):
			case <-n.ctx.Done():
			}
		}
	})
}

// probe asks for any reply on a new connection.
func (n *Node) probe() error {
	deadline := time.Now().Add(probeTimeout)
	ctx, cancel := context.WithDeadline(n.ctx, deadline)
	defer cancel()
	c, err := n.dialPastGate(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	_ = c.sock.SetDeadline(deadline)
	if err := c.Write(cmdPing); err != nil {
		return err
	}
	return c.Fill()
}

// noteFailedLink is shown why no link could be opened.
func (n *Node) noteFailedLink(err error) {
	if e, ok := errors.AsType[*Error](err); ok && timedOut(e.Cause) {
		if _, repeated := errors.AsType[turnedAway](e.Cause); !repeated {
			n.beginSilence(e.Cause)
		}
	}
}

// linkStall belongs to the link's reader.
type linkStall struct {
	silentUntil clock.Time // when the node was last seen to be silent; 0 if there is no stall
	// patient are the pipes without a timeout. If the link is not answered by the deadline, they wait for a
	// server that has gone. A probe proves nothing there, since the name may lead elsewhere by now.
	patient  []*Pipe
	deadline clock.Time
}

// busyTime is how long after the timeout a silent Redis may still be running a script. By default
// it starts to answer BUSY after 5 seconds.
const busyTime = 6 * time.Second

func (t *tracker) sitOut(first bool) bool {
	n, s, now := t.node, &t.stalled, clock.Now()
	if first {
		n.errors.Add(1)
		n.noteAway(&Error{Addr: n.Addr, Failure: Unreachable, Cause: os.ErrDeadlineExceeded})
		n.beginSilence(os.ErrDeadlineExceeded)
		*s = linkStall{patient: n.patientPipes(), deadline: now + busyTime}
	}
	if first || n.silence.Load() != nil {
		s.silentUntil = now
	}
	if now > s.deadline {
		s.abortPatient()
	}
	return now-s.silentUntil < grace
}

// resume comes with each reply on the link.
func (t *tracker) resume() {
	if t.stalled.silentUntil != 0 {
		t.stalled = linkStall{}
		t.node.silence.Store(nil)
		t.node.gate.record(nil)
		t.node.noteBack()
	}
}

func (n *Node) patientPipes() (patient []*Pipe) {
	for _, l := range n.allLanes() {
		if l.long {
			patient = append(patient, l.Pipe)
		}
	}
	for _, d := range n.openDedicated() {
		patient = append(patient, d.Pipe)
	}
	return patient
}

func (s *linkStall) abortPatient() {
	for _, p := range s.patient {
		p.abort(os.ErrDeadlineExceeded)
	}
	s.patient = nil
}

// awaitSignOfLife takes over the connection of a link that has given up. A Redis that is only busy will
// answer on it in the end.
func (s linkStall) awaitSignOfLife(conn *Conn) {
	defer conn.giveBack()
	for conn.Idle(s.deadline - clock.Now()); conn.Allow(s.deadline - clock.Now()); {
		if err := conn.Fill(); !os.IsTimeout(err) {
			return
		}
	}
	s.abortPatient()
}

// sitOutWithLink has p, a lane's own pipe or its side lane's, stall for as long as the link does, if it has entries.
func (l *Lane) sitOutWithLink(p *Pipe) {
	var linkHeard clock.Time
	p.stall.sitOut = func(first bool) bool {
		link, began := l.tracker, p.stall.began
		hasEntries := (l.probe.key.Load() != nil || l.Source.Ordered) && !l.Source.Lost()
		if !hasEntries || !p.dismiss() {
			return false
		}
		if first {
			linkHeard = 0
			l.node.errors.Add(1)
		}
		if linkHeard == 0 && link.heardSince(began) {
			linkHeard = clock.Now()
		}
		if linkHeard == 0 {
			link.ping(began)
		}
		return linkHeard == 0 || clock.Now()-linkHeard < grace
	}
}

// heardSince reports whether Redis has answered what was sent since the given time.
func (p *Pipe) heardSince(since clock.Time) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.lastHeard >= since
}

func (n *Node) noteAway(err error) {
	if !n.away.Swap(true) && n.ctx.Err() == nil {
		n.opts.Logger.Warn("Redis is away; trying again", "error", err)
	}
}

func (n *Node) noteBack() {
	if n.away.Swap(false) {
		n.opts.Logger.Info("Redis is back", "node", n.Addr)
	}
}
