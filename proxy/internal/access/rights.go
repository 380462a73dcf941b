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
	sharesUntil   atomic.Int64  // how long shares holds
	sharesAsOf    atomic.Uint64 // the node's count of changes when it was learned
	shares        atomic.Bool   // MGET may use GET's entries
	askingShares  sync.Mutex    // held while Redis is asked, so that one answer serves all who wait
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
		id.sharesUntil.Store(0)
	}
}

// MayShareEntries reports whether the user may MGET just the keys that it may GET. Otherwise sharing
// their entries would give it one command by way of the other.
func (ids *Identities) MayShareEntries(id *Identity, now clock.Time) bool {
	node := ids.Topology.Current().Any()
	if id.knowsShares(node, now) {
		return id.shares.Load()
	}
	id.askingShares.Lock()
	defer id.askingShares.Unlock()
	if id.knowsShares(node, now) {
		return id.shares.Load()
	}
	asOf := node.RightsChanges()
	if !node.Up() {
		return id.shares.Load() && id.sharesUntil.Load() != 0
	}
	changes := ids.rightsChanges.Load()
	reply, err := node.Ask("ACL", "GETUSER", id.Login.UserName())
	if err != nil && backend.FailureOf(err) != backend.Refused || backend.Transient(reply) {
		return false
	}
	shares := treatsGetLikeMGet(reply)
	id.shares.Store(shares)
	id.sharesAsOf.Store(asOf)
	id.sharesUntil.Store(int64(now + rightsLife))
	if ids.rightsChanges.Load() != changes {
		id.sharesUntil.Store(0)
		return false
	}
	return shares
}

func (r *rights) knowsShares(node *backend.Node, now clock.Time) bool {
	return now < clock.Time(r.sharesUntil.Load()) && r.sharesAsOf.Load() == node.RightsChanges()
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
