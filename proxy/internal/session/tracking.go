package session

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// This file serves a client that keeps a cache of its own, with CLIENT TRACKING.

var errRedirectTracking = errors.New("CLIENT TRACKING with REDIRECT cannot span several nodes; use RESP3 without it")

// track runs the client's own CLIENT TRACKING on every node, since with BCAST each reports, asked or not.
func (s *session) track(c *command.Call) {
	nodes := s.batch.Nodes
	if nodes.Sharded() && redirectArg(c.Args) > 0 {
		s.reply(backend.Reply(errRedirectTracking))
		return
	}
	s.flush()
	targets := s.Dedicated.Nodes()
	for _, node := range nodes.Nodes {
		if (node.Up() || node == nodes.Any()) && !slices.Contains(targets, node) {
			targets = append(targets, node)
		}
	}
	s.fanOut(c, targets)
}

// keepCaching has CLIENT CACHING repeated before the next command, whose node is not known yet.
// The node that checks it must not apply it to a later command, so a PING follows there.
func (s *session) keepCaching(c *command.Call) {
	node := s.batch.Nodes.Any()
	s.addAt(node, c)
	s.addHidden(node, cmdPing)
	s.caching = bytes.Clone(c.Raw)
}

// redirect is the id that a client has named in CLIENT TRACKING, and the one that Redis was given.
type redirect struct{ shown, real int64 }

// redirectArg returns the index of the id in a CLIENT TRACKING, or 0.
func redirectArg(args [][]byte) int {
	for i := 3; i+1 < len(args); i++ {
		if resp.Is(args[i], "redirect") {
			return i + 1
		}
		if resp.Is(args[i], "prefix") {
			i++
		}
	}
	return 0
}

// translateRedirect gives Redis the id of a dedicated connection, in place of that of one of our clients.
func (s *session) translateRedirect(c *command.Call) {
	var ids redirect
	if at := redirectArg(c.Args); at > 0 {
		ids.shown, _ = resp.ParseInt(c.Args[at])
		ids.real = ids.shown
		if target := s.host.clients.find(c.Args[at]); target != nil && !s.batch.Nodes.Sharded() && s.mayRun("CLIENT", "TRACKING", "maybe") == nil {
			ids.real = s.anchor(target)
			c.Args[at] = strconv.AppendInt(nil, ids.real, 10)
			c.Replace(c.Args...)
		}
	}
	onReply(c, func(reply []byte) []byte {
		if !resp.IsError(reply) {
			s.redirect = ids
			s.showState()
		}
		return reply
	})
}

// anchor makes a client hold a dedicated connection for good, and returns its id at Redis.
// If that fails it returns one that no connection has.
func (s *session) anchor(target *session) int64 {
	node := s.batch.Nodes.Any()
	done := make(chan struct{})
	hold := func() {
		defer close(done)
		target.sticky = true
		target.shareMode()
		if !slices.Contains(target.Dedicated.Nodes(), node) {
			target.addHidden(node, cmdPing)
			target.batch.Dedicate()
			target.flush()
		}
	}
	if target == s {
		s.flush()
		hold()
	} else {
		target.later(hold)
	}
	if target.Dedicated.RedisIDs()[node] == "" { // one that it has, it keeps until the task has run
		select {
		case <-done:
		case <-time.After(s.host.Timeout):
		}
	}
	id, _ := resp.ParseInt([]byte(target.Dedicated.RedisIDs()[node]))
	return cmp.Or(id, target.id())
}
