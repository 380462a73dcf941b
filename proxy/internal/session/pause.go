package session

import (
	"math"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// While writes are paused, whatever may write takes its client's dedicated connection. So Redis decides
// which commands wait, counts each client that does, and frees them; and nobody's reads wait behind them.
// While all commands are paused, Redis answers nothing, not even CLIENT UNPAUSE, and they wait here.

// pauseLook is how often a client that waits looks whether the pause is over.
const pauseLook = 10 * time.Millisecond

// notePause follows a CLIENT PAUSE that Redis has accepted.
func (s *session) notePause(args [][]byte) {
	milliseconds, _ := resp.ParseInt(args[2])
	until := clock.Now() + time.Duration(min(milliseconds, math.MaxInt32))*time.Millisecond
	s.host.Writes.Pause(milliseconds)
	o := &s.host.oversight
	o.change(func() {
		o.pausedUntil = max(o.pausedUntil, until)
		for _, node := range s.batch.Nodes.Nodes {
			node.Pause(until, len(args) == 3 || resp.Is(args[3], "all"))
		}
	})
}

func (s *session) noteUnpause() {
	s.host.Writes.Unpause()
	o := &s.host.oversight
	o.change(func() {
		o.pausedUntil = 0
		for _, node := range s.batch.Nodes.Nodes {
			node.Unpause()
		}
	})
}

// paused reports whether some node holds back writes, and whether some node holds back all commands.
func (s *session) paused() (writes, all bool) {
	nodes := s.host.Topology.Current()
	if nodes == nil {
		return false, false
	}
	for _, node := range nodes.Nodes {
		itsWrites, itsAll := node.Paused(s.batch.Now())
		writes, all = writes || itsWrites, all || itsAll
	}
	return writes, all
}

// outwaitPause returns when commands may run. It reports false if the client has left meanwhile.
func (s *session) outwaitPause() bool {
	_, all := s.paused()
	if !all {
		return true
	}
	s.flush()
	s.send()
	gone := make(chan struct{})
	if s.conn != nil {
		defer s.conn.Watch(func() { close(gone) })()
	}
	for all {
		select {
		case <-gone:
			s.end(nil)
			return false
		case <-time.After(pauseLook):
		}
		s.batch.ReadClock()
		_, all = s.paused()
	}
	s.batch.Nodes = s.host.Topology.Current()
	return true
}

func (s *session) servePausable(c *command.Call) {
	mayWrite := c.Spec.Class == command.Plain && !c.Spec.Pure || c.Spec.FlaggedWrite || c.Spec.Verb == command.Exec
	if writes, _ := s.paused(); !writes || !mayWrite {
		s.serveCall(c)
		return
	}
	if c.Spec.Class == command.Cacheable {
		c.Spec = c.Spec.Uncached()
		c.Spec.Pure = false // it waits as a write does, so no timeout may run
	}
	s.beforeBlocking()
	s.clientInfo.blocked.Store(true)
	s.batch.Dedicate()
	s.serveCall(c)
	s.flush()
	s.batch.Reset(0) // if the proxy has answered by itself, no batch has run
	s.clientInfo.blocked.Store(false)
}
