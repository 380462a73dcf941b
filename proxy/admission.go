package proxy

import (
	"sync"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

var cmdPing = resp.Command("PING")

// identify gives the session what it needs to use lanes and the cache. It reports false if it has
// dealt with the command instead.
func (s *session) identify(c *call) bool {
	if c.spec.Class == command.Setting || c.spec.Verb == command.Quit || c.spec.Verb == command.HTTP {
		return true
	}
	err := s.admit()
	if err == nil && s.admitted && !s.srv.commands.table.Load().Known {
		err = s.srv.commands.learnAs(s.nodes.Any(), s.srv.ownLogin(), s.Login)
	}
	s.readClock()
	if table := s.srv.commands.table.Load(); table != s.table {
		s.table, c.spec = table, table.Lookup(c.args)
	}
	switch {
	case err != nil && c.spec.Class == command.Local && c.spec.Verb == command.Info:
		s.reply(s.withOwnSection(nil)) // it is most wanted when Redis is away, and tells what /metrics does
	case err != nil:
		s.refuse(c, err)
	case !s.admitted:
		if c.spec.Class == command.Local || resp.NeedsLogin(c.args) {
			*c = call{raw: cmdPing, args: [][]byte{[]byte("PING")}, spec: &answered}
		}
		s.toRelay(c) // where Redis refuses it in its own words, and with its own limits
	default:
		s.identity = s.srv.identities.acquire(s.Identity())
		if s.shards == nil && s.nodes.Sharded() {
			s.shards = newShardState()
		}
		return true
	}
	return false
}

// admit finds out whether a client that has not logged in needs to.
func (s *session) admit() (err error) {
	if s.nodes, err = s.srv.topology.Discover(); err != nil || s.admitted {
		return err
	}
	if s.admitted, err = s.srv.admitsStrangers(s.nodes.Any(), s.arrived); !s.admitted {
		s.arrived = clock.Now() // Redis lets it in as soon as the password is taken away
	}
	return err
}

// lockedOut is the guard's question, which may come before any round.
func (s *session) lockedOut() bool {
	if !s.admitted && s.relaying {
		s.relay.await(0) // a login may be on its way there
		s.syncRelay()
	}
	return !s.admitted && s.admit() == nil && !s.admitted
}

// admission remembers whether Redis serves a connection that has not logged in. A lane that was let
// in once stays so when a password is set, so each new client needs an answer newer than itself.
type admission struct {
	mu     sync.Mutex // held while asking, so that one answer serves all who came before the question
	asked  clock.Time
	failed clock.Time
	err    error
	open   bool
	warned bool
}

func (s *Server) admitsStrangers(node *backend.Node, arrived clock.Time) (bool, error) {
	a, came := &s.admission, clock.Now()
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.asked >= arrived {
		return a.open, nil
	}
	hitsGoOn := a.open && s.cfg.Consistency == TTL
	if hitsGoOn && !node.Up() {
		return true, nil
	}
	if a.failed < came { // otherwise we have just waited for a failure
		asked := clock.Now()
		var reply []byte
		if reply, a.err = node.Check(backend.Profile{}, cmdPing); a.err == nil && resp.HasCode(reply, "ERR nearcache") {
			a.err = backend.RefusalError(node.Addr, reply)
		}
		if a.err != nil {
			a.failed = clock.Now()
		} else {
			a.asked, a.open = asked, !resp.HasCode(reply, "NOAUTH")
		}
	}
	if a.err != nil && !hitsGoOn {
		return false, a.err
	}
	if a.open && !a.warned && !s.ports.loopback() {
		a.warned = true
		s.log.Warn("ANYONE WHO CAN REACH THIS PORT CAN USE REDIS: it asks for no password, and its protected mode "+
			"cannot work through a proxy; set a password in Redis, or --bind 127.0.0.1", "addr", s.Addr().String())
	}
	return a.open, nil
}
