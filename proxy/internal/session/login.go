package session

import (
	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/route"
	"github.com/nearcache/nearcache/proxy/internal/topology"
)

var cmdPing = resp.Command("PING")

// identify gives the session what it needs to use lanes and the cache. It reports false if it has
// dealt with the command instead.
func (s *session) identify(c *command.Call) bool {
	if c.Spec.Class == command.Setting || c.Spec.Verb == command.Quit || c.Spec.Verb == command.HTTP || s.tunnel != nil {
		return true
	}
	s.flush()
	nodes, err := s.admit()
	s.batch.Nodes = nodes
	if err == nil && s.Settings.Admitted && !s.host.Commands.Table().Described {
		err = s.host.Commands.LearnAs(nodes.Any(), s.host.Login.Current(), s.Settings.Login)
	}
	s.batch.ReadClock()
	if table := s.host.Commands.Table(); table != s.batch.Table {
		s.batch.Table, c.Spec = table, table.Lookup(c.Args)
	}
	switch {
	case err != nil && c.Spec.Class == command.Local && c.Spec.Verb == command.Info:
		s.reply(s.withOwnSection(nil)) // it is most wanted when Redis is away, and tells what /metrics does
	case backend.FailureOf(err) == backend.NotReady && c.Spec.Class == command.Urgent: // it may be what ends the wait
		s.check(c, s.host.Topology.Nodes()...)
	case backend.FailureOf(err) == backend.NotReady && c.Spec.Name == "shutdown" && len(s.host.Topology.Nodes()) == 1:
		s.shutDownBusy(c)
	case err != nil:
		s.refuse(c, err)
	case !s.Settings.Admitted:
		s.turnAway(c)
	default:
		s.Identity = s.host.Identities.Acquire(s.Settings.Identity())
		return true
	}
	return false
}

// shutDownBusy passes on the only command that ends a script which has written. If it works, no reply comes.
func (s *session) shutDownBusy(c *command.Call) {
	reply, err := s.host.Topology.Nodes()[0].Check(backend.Profile{Login: s.Settings.Login}, c.Raw)
	if err != nil {
		s.end(nil)
		return
	}
	s.reply(reply)
}

// turnAway has Redis refuse a client that must log in first, in its own words.
func (s *session) turnAway(c *command.Call) {
	if c.Spec.Class == command.Local || resp.NeedsLogin(c.Args) {
		*c = command.Call{Raw: cmdPing, Spec: command.Harmless}
	}
	if s.conn == nil {
		s.check(c, s.batch.Nodes.Any())
		return
	}
	if changesState(c.Spec) { // the password may be gone by the time that it runs
		s.follow(c)
	}
	s.batch.Add(c, nil)
	s.batch.Dedicate()
	s.flush()
}

// admit finds out whether a client that has not logged in needs to.
func (s *session) admit() (*topology.Map, error) {
	nodes, err := s.host.Topology.Discover()
	if err != nil || s.Settings.Admitted {
		return nodes, err
	}
	s.Settings.Admitted, err = s.host.AnonymousAccess.Admitted(nodes.Any(), s.Settings.Arrived)
	if !s.Settings.Admitted {
		s.Settings.Arrived = clock.Now() // Redis lets it in as soon as the password is taken away
	}
	s.shareMode()
	return nodes, err
}

// lockedOut is the guard's question, which may come before any round.
func (s *session) lockedOut() bool {
	if s.Settings.Admitted || s.tunnel != nil {
		return false
	}
	_, err := s.admit()
	return err == nil && !s.Settings.Admitted
}

func (s *session) forgetIdentity() {
	if s.Identity != nil {
		s.host.Identities.Release(s.Identity)
		s.Identity, s.LanesRefused = nil, false
	}
}

// changeSetting runs a Setting on each connection that the client holds, or else on one that stands in.
func (s *session) changeSetting(c *command.Call) {
	s.flush()
	nodes, err := s.host.Topology.Discover()
	if backend.FailureOf(err) == backend.NotReady && backend.LogsIn(c.Args) {
		// A node of a Cluster that is busy with a script tells no slots, but takes the login for SCRIPT KILL.
		nodes, err = &topology.Map{Kind: topology.Cluster, Nodes: s.host.Topology.Nodes()}, nil
	}
	if err != nil {
		s.refuse(c, err)
		return
	}
	s.batch.Nodes = nodes
	s.adapt(c)
	s.follow(c)
	held := s.Dedicated.Nodes()
	if len(held) == 0 {
		s.check(c, nodes.Any())
		return
	}
	if node := s.confinedTo(); node != nil && c.Spec.Verb != command.Reset && !s.Settings.RESP3 {
		held = []*backend.Node{node} // it is refused there, and must be nowhere else accepted
	}
	s.fanOut(c, held)
}

// check has Redis run a command on pooled connections that stand in for the client's. That is how a
// thousand logins need no thousand connections, and how an Urgent command overtakes a lane.
func (s *session) check(c *command.Call, nodes ...*backend.Node) {
	s.flush()
	if s.cut {
		return
	}
	defer s.batch.ReadClock()
	s.Tally.Forwarded++
	ask := (*backend.Node).Check
	if c.Spec.Class == command.Setting && c.Spec.Verb != command.GetName {
		ask = s.host.Logins.Check
	}
	profile := s.Settings.CheckedAs(c.Spec.Verb, c.Args)
	replies := make([][]byte, len(nodes))
	for i, node := range nodes {
		reply, err := ask(node, profile, c.Raw)
		if s.loginReplaced(err) {
			s.batch.Dedicate()
			s.fanOut(c, nodes)
			return
		}
		if err == nil && s.Settings.Admitted && c.Spec.Verb != command.Hello && resp.HasCode(reply, "NOAUTH") {
			err = backend.RefusalError(node.Addr, reply) // a password has been set since it came
		}
		if err != nil && len(nodes) == 1 {
			s.refuse(c, err)
			return
		}
		if err != nil {
			reply = backend.Reply(err)
		}
		replies[i] = reply
	}
	s.deliver(route.MergeFor(c.Spec.Spread)(replies), c.Rewrite)
}

// loginReplaced reports whether a check has failed where a connection that logged in earlier may not.
func (s *session) loginReplaced(err error) bool {
	return backend.FailureOf(err) == backend.Refused && s.Dedicated.LoginKept()
}

// ask runs a command for the proxy's own use, with the client's rights and protocol. The batch is empty.
func (s *session) ask(node *backend.Node, raw []byte) ([]byte, error) {
	reply, err := node.Check(backend.Profile{Login: s.Settings.Login, RESP3: s.Settings.RESP3}, raw)
	if !s.loginReplaced(err) {
		return reply, err
	}
	r := s.Dedicated.Pipe(node).Do(raw, 1)
	s.pushesHeld = true
	s.giveBack()
	return r.Reply(0), r.Err
}

// refuse answers a command that could not be sent. If the commands behind it count on its effect,
// the client is closed, as if it had lost Redis itself.
func (s *session) refuse(c *command.Call, err error) {
	if needed(c.Spec.Verb) || c.Spec.Verb == command.Multi || backend.FailureOf(err) == backend.Refused {
		s.end(backend.Reply(err))
	} else {
		s.reply(backend.Reply(err))
	}
}
