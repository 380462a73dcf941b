package access

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// rightsLife is how long what we have learned of a user's rights is trusted.
const rightsLife = 30 * time.Second

// rights is what Redis has told us of an identity's user, for the cases in which it does not get to
// see the client's own command.
type rights struct {
	noFillsUntil  atomic.Int64  // it may not run PTTL
	noHashesUntil atomic.Int64  // it may not ask how long fields have left
	grantsUntil   atomic.Int64  // how long grants holds
	grantsAsOf    atomic.Uint64 // the node's count of changes when it was learned
	grants        atomic.Uint32 // Grants
	askingGrants  sync.Mutex    // held while Redis is asked, so that one answer serves all who wait
}

// MayFill reports whether the identity's reads of a kind are worth storing, as far as is known.
func (r *rights) MayFill(spec *command.Spec, now clock.Time) bool {
	return now >= clock.Time(r.noFillsUntil.Load()) && (spec.Fields == command.NoFields || now >= clock.Time(r.noHashesUntil.Load()))
}

// NoteRefusedFieldLives stops the identity's fills of hash fields for a while.
func (r *rights) NoteRefusedFieldLives(now clock.Time) {
	r.noHashesUntil.Store(int64(now + rightsLife))
}

// NoteRefusedPTTL stops the identity's fills for a while, since each needs that command.
func (r *rights) NoteRefusedPTTL(now clock.Time) { r.noFillsUntil.Store(int64(now + rightsLife)) }

// RightsChanged forgets what is known of everyone's rights.
func (ids *Identities) RightsChanged() {
	ids.rightsChanges.Add(1)
	ids.mu.Lock()
	defer ids.mu.Unlock()
	for _, id := range ids.all {
		id.noFillsUntil.Store(0)
		id.noHashesUntil.Store(0)
		id.grantsUntil.Store(0)
	}
}

// Grants is what a user's rules are known to allow.
type Grants uint32

const (
	sharesGet Grants = 1 << iota
	transacts
	readsAll
)

// SharesGet reports whether the user may MGET just the keys that it may GET. Otherwise sharing
// their entries would give it one command by way of the other.
func (g Grants) SharesGet() bool { return g&sharesGet != 0 }

// Transacts reports whether the user may run MULTI and EXEC.
func (g Grants) Transacts() bool { return g&transacts != 0 }

// ReadsAll reports whether the user may run a transaction of any reads of any keys.
func (g Grants) ReadsAll() bool { return g&readsAll != 0 }

// Grants returns what the identity's user may do. Now and then that takes a question to Redis.
func (ids *Identities) Grants(id *Identity, now clock.Time) Grants {
	node := ids.Topology.Current().Any()
	if id.knowsGrants(node, now) {
		return Grants(id.grants.Load())
	}
	id.askingGrants.Lock()
	defer id.askingGrants.Unlock()
	asOf := node.RightsChanges()
	if id.knowsGrants(node, now) || !node.Up() && id.grantsUntil.Load() != 0 {
		return Grants(id.grants.Load())
	}
	if !node.Up() {
		return 0
	}
	changes := ids.rightsChanges.Load()
	reply, err := node.Ask("ACL", "GETUSER", id.Login.UserName())
	if err != nil && backend.FailureOf(err) != backend.Refused || backend.Transient(reply) {
		return 0
	}
	grants := grantsIn(reply)
	id.grants.Store(uint32(grants))
	id.grantsAsOf.Store(asOf)
	id.grantsUntil.Store(int64(now + rightsLife))
	if ids.rightsChanges.Load() != changes {
		id.grantsUntil.Store(0)
		return 0
	}
	return grants
}

func (r *rights) knowsGrants(node *backend.Node, now clock.Time) bool {
	return now < clock.Time(r.grantsUntil.Load()) && r.grantsAsOf.Load() == node.RightsChanges()
}

// grantsIn reads a reply to ACL GETUSER.
func grantsIn(user []byte) (g Grants) {
	if resp.HasCode(user, "ERR unknown command") {
		return sharesGet | transacts | readsAll // there are no ACLs
	}
	if treatsGetLikeMGet(user) {
		g |= sharesGet
	}
	if backend.MayTransact(user) {
		g |= transacts
	}
	if backend.MayReadAll(user) {
		g |= readsAll
	}
	return g
}

// treatsGetLikeMGet reads a reply to ACL GETUSER. The two commands are in the same categories, so
// only a rule that names one of them, a category's rule between two such, or a selector can tell them apart.
func treatsGetLikeMGet(user []byte) bool {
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
