package session

import (
	"bytes"
	"cmp"
	"slices"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/access"
	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/batch"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/dedicated"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/settings"
)

var cmdReplyOn = resp.Command("CLIENT", "REPLY", "ON")

// state is what a client's commands have left on its connection, apart from its Settings.
type state struct {
	tx      *transaction   // from the MULTI that was dispatched last, until its end is
	kept    batch.ReadOnly // in place of tx, while that has only cacheable reads
	watches []watch
	tunnel  *tunnel

	tracking   [][]byte // its CLIENT TRACKING ON commands
	redirect   redirect
	caching    []byte                 // its CLIENT CACHING, to go before the next command
	monitoring *backend.Node          // where it has sent MONITOR
	hidesLine  func(line []byte) bool // of those that Redis then sends
	subscribed *backend.Node          // one of the nodes where it has subscriptions
	// sticky means that a command may have left state that is not followed here, so that all but
	// cacheable reads take the dedicated connections.
	sticky bool
	// ownReads means that such state may change what reads answer, so that they take those connections too.
	ownReads bool
	// uncached means that it is a check which wants Redis's reply.
	uncached bool
	switches switches

	silenced, skipsThis, skipsNext bool // by CLIENT REPLY
}

func (s *state) muted() bool { return s.silenced || s.skipsNext }

// listening reports whether the client has a reason to be silent for long.
func (s *state) listening() bool {
	return s.subscribed != nil || s.monitoring != nil || s.tunnel != nil
}

// stateful reports whether a command may do something else on the client's connection than on a lane.
func (s *state) stateful() bool {
	return s.watches != nil || s.tracking != nil || s.ownReads || s.listening()
}

func (s *session) mayHit() bool {
	return s.tx == nil && !s.keeping() && !s.stateful() && !s.muted() && !s.LanesRefused && !s.uncached && s.batch.Settings.Caching != settings.Off
}

// confinedTo returns the node whose connection is in a mode that changes what any command means, or nil.
func (s *session) confinedTo() *backend.Node {
	if s.monitoring != nil || s.Settings.RESP3 {
		return s.monitoring
	}
	return s.subscribed
}

// giveBack returns the dedicated connections on which the client has no state.
func (s *session) giveBack() {
	if s.ending { // its last replies may not have been followed, so its connections close with it
		return
	}
	s.showState()
	s.subscribed = nil
	if nodes := s.Dedicated.Subscribed(command.Other); len(nodes) > 0 {
		s.subscribed = nodes[0]
	}
	s.Dedicated.SetTransacts(s.tx != nil || s.watches != nil)
	s.Dedicated.GiveBack(func(node *backend.Node) bool {
		// A task that is waiting may be to keep the connection.
		return s.LanesRefused && !s.Dedicated.LoginKept() || s.clientInfo.hasTasks.Load() ||
			s.tx != nil && s.tx.Node == node || slices.Contains(s.watchedNodes(), node)
	})
}

// changesState reports whether the reply to a command must be followed before the next is dispatched.
func changesState(spec *command.Spec) bool {
	switch spec.Verb {
	case command.Reply, command.Tracking, command.Monitor, command.Pause, command.Unpause:
		return true
	case command.Caching: // its tracking has made the client sticky already
		return false
	default:
		return spec.Class == command.Setting || makesSticky(spec)
	}
}

// makesSticky reports whether a command may leave state on its connection that is not followed here.
func makesSticky(spec *command.Spec) bool {
	return spec.MakesSticky || !spec.Known && spec.Class == command.Dedicated
}

// follow has the reply to c change the state, whether it comes at once or within that of EXEC.
func (s *session) follow(c *command.Call) {
	spec, raw := c.Spec, []byte(nil)
	if spec.Verb != command.Other || strings.HasPrefix(spec.Name, "client|") {
		raw = bytes.Clone(c.Raw)
	}
	// A reply is how we know that a write is done, so Redis is never told to keep quiet: the replies are
	// dropped here. Redis still decides whether the client may ask.
	if spec.Verb == command.Reply && len(c.Args) == 3 && (resp.Is(c.Args[2], "off") || resp.Is(c.Args[2], "skip")) {
		c.Raw = cmdReplyOn
	}
	// No connection is given a client's library, since it would go on showing it. Redis still checks the rest.
	if spec.Verb == command.SetInfo && len(c.Args) == 4 && access.Printable(c.Args[3]) {
		c.Replace(c.Args[0], c.Args[1], c.Args[2], nil)
	}
	if spec.Verb == command.Reply && s.tx != nil {
		return // silence within the reply to EXEC would break the protocol
	}
	onReply(c, func(reply []byte) []byte {
		former := s.Settings.Identity()
		if args := command.Parse(raw, nil); resp.IsError(reply) {
			s.Settings.ApplyFailed(s.batch.Table, spec.Verb, args, reply)
		} else {
			s.apply(spec, raw, args)
		}
		if s.Settings.Identity() != former || !s.Settings.Admitted {
			s.forgetIdentity()
		}
		s.shareMode()
		s.Dedicated.KeepLogin(s.batch.Nodes.Nodes)
		return reply
	})
}

// apply records a command that Redis has accepted.
func (s *session) apply(spec *command.Spec, raw []byte, args [][]byte) {
	s.Settings.Apply(spec.Verb, args)
	s.sticky = s.sticky || makesSticky(spec)
	s.switches.follow(spec, args)
	// A Valkey replica sends a client that takes redirects to the primary, unless it has sent READONLY.
	s.ownReads = s.ownReads || spec.ChangesReads || s.switches.readOnly && s.Settings.Redirects
	switch spec.Verb {
	case command.Reply:
		on := resp.Is(args[2], "on")
		s.silenced = !on && (s.silenced || resp.Is(args[2], "off"))
		s.skipsThis, s.skipsNext = !on, !on && !s.silenced
	case command.Tracking:
		if !resp.Is(args[2], "on") {
			s.tracking = nil
		} else if !slices.ContainsFunc(s.tracking, func(known []byte) bool { return bytes.Equal(known, raw) }) {
			s.tracking = append(s.tracking, raw)
		}
	case command.Monitor:
		s.startMonitoring(cmp.Or(s.confinedTo(), s.batch.Nodes.Any()))
	case command.Pause:
		s.notePause(args)
	case command.Unpause:
		s.noteUnpause()
	case command.Reset:
		s.host.oversight.removeMonitor(s)
		s.state = state{sticky: s.sticky, ownReads: s.ownReads, switches: switches{importSource: s.switches.importSource}}
		s.Dedicated.ForgetSubscriptions()
	default:
	}
}

// shareMode tells the dedicated connections of a change in the state.
func (s *session) shareMode() {
	s.Dedicated.SetMode(dedicated.Mode{
		Settings: s.Settings, Tracking: s.tracking, Monitoring: s.monitoring != nil, Hides: s.hidesLine, Sticky: s.sticky,
	})
	s.Unwaited.Frozen = s.sticky
	s.showState()
}
