package proxy

import (
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// rightsLife is how long what we have learned of a user's rights is trusted.
const rightsLife = 30 * time.Second

// rights is what Redis has told us of an identity's user, for the cases in which it does not get to
// see the client's own command.
type rights struct {
	noFillsUntil atomic.Int64 // it may not run PTTL
	sharesUntil  atomic.Int64 // how long shares holds
	shares       atomic.Bool  // MGET may use GET's entries

	multiUntil, discardUntil, cachingUntil atomic.Int64 // it may run these, before a Cluster or a ring
}

func (ids *identities) rightsChanged() {
	ids.changes.Add(1)
	ids.mu.Lock()
	defer ids.mu.Unlock()
	for _, id := range ids.all {
		id.noFillsUntil.Store(0)
		id.sharesUntil.Store(0)
		id.multiUntil.Store(0)
		id.discardUntil.Store(0)
		id.cachingUntil.Store(0)
	}
}

// forbidden gives Redis's refusal, if the user may not run a command that the proxy would answer in
// its place. Were a MULTI refused only when the transaction is sent, the commands behind it would run
// one by one. A node that cannot be asked forbids nothing: its trouble must touch only its keys.
func (s *session) forbidden(c *call, allowedUntil *atomic.Int64) bool {
	if s.now < clock.Time(allowedUntil.Load()) {
		return false
	}
	changes := s.srv.identities.changes.Load()
	reply, err := s.nodes.Any().Check(backend.Profile{Login: s.Login}, c.raw)
	if s.readClock(); err != nil || backend.Transient(reply) {
		return false
	}
	if resp.HasCode(reply, "NOPERM", "ERR unknown command") {
		s.reply(reply)
		return true
	}
	if allowedUntil.Store(int64(s.now + rightsLife)); s.srv.identities.changes.Load() != changes {
		allowedUntil.Store(0)
	}
	return false
}

// mayShareEntries reports whether the user may MGET just the keys that it may GET. Otherwise sharing
// their entries would give it one command by way of the other.
func (s *session) mayShareEntries() bool {
	id := s.identity
	if s.now < clock.Time(id.sharesUntil.Load()) {
		return id.shares.Load()
	}
	node := s.nodes.Any()
	if !node.Up() {
		return id.shares.Load() && id.sharesUntil.Load() != 0
	}
	changes, user := s.srv.identities.changes.Load(), id.Login.User
	if user == "" {
		user = "default"
	}
	reply, err := node.Ask("ACL", "GETUSER", user)
	if s.readClock(); err != nil && backend.FailureOf(err) != backend.Refused || backend.Transient(reply) {
		return false
	}
	shares := treatsGetLikeMGet(reply)
	id.shares.Store(shares)
	id.sharesUntil.Store(int64(s.now + rightsLife))
	if s.srv.identities.changes.Load() != changes {
		id.sharesUntil.Store(0)
		return false
	}
	return shares
}

// treatsGetLikeMGet reads a reply to ACL GETUSER. The two commands are in the same categories, so
// only a rule that names one of them, a category's rule between two such, or a selector can tell them apart.
func treatsGetLikeMGet(user []byte) bool {
	if resp.HasCode(user, "ERR unknown command") {
		return true // there are no ACLs
	}
	commands := resp.Field(user, "commands")
	if commands == nil || len(resp.Elements(resp.Field(user, "selectors"))) > 0 {
		return false
	}
	rules := strings.Fields(string(resp.Text(commands)))
	mention := func(rules []string, text string) bool {
		return slices.ContainsFunc(rules, func(rule string) bool { return strings.Contains(rule, text) })
	}
	for _, sign := range []string{"+", "-"} {
		get, mget := slices.Index(rules, sign+"get"), slices.Index(rules, sign+"mget")
		if (get < 0) != (mget < 0) || get >= 0 && mention(rules[min(get, mget):max(get, mget)], "@") {
			return false
		}
	}
	return !mention(rules, "get|")
}
