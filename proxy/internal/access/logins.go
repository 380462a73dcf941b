package access

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"strconv"
	"sync"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/settings"
)

const (
	// maxRemembered bounds the memory of Logins. A user without a password accepts any number of them.
	maxRemembered = 4096
	// maxMemory is the longest that an answer of Redis about a login stands in for a new one.
	maxMemory = time.Second
)

// Logins remembers, briefly, the logins and settings that Redis has accepted, so that a client that
// connects for each request does not cost Redis more than its requests. It is safe for concurrent use.
type Logins struct {
	life       time.Duration
	identities *Identities
	settings   *settings.Live
	secret     [32]byte

	mu       sync.Mutex // guards accepted
	accepted map[[8]byte]acceptance
}

// acceptance is filed under the start of its digest. The digest's key is secret, so the time of that
// lookup says nothing about a password; the whole is compared in constant time.
type acceptance struct {
	digest  []byte
	reply   []byte
	until   clock.Time
	changes uint64 // of rights, before Redis was asked
	witness witness
}

// witness is the node that gave an answer, and how often it had been seen to change rights by then.
type witness struct {
	node    *backend.Node
	changes uint64
}

func witnessOf(node *backend.Node) witness { return witness{node, node.RightsChanges()} }

func (w witness) stands() bool { return w.node != nil && w.node.RightsChanges() == w.changes }

// NewLogins returns Logins that forget within the lease, and at once when identities hears of a change of rights.
func NewLogins(identities *Identities, lease time.Duration, live *settings.Live) *Logins {
	l := &Logins{life: min(lease, maxMemory), identities: identities, settings: live, accepted: map[[8]byte]acceptance{}}
	_, _ = rand.Read(l.secret[:]) // it never fails
	return l
}

// Check is node.Check for a command whose success depends on nothing but its bytes and the profile.
func (l *Logins) Check(node *backend.Node, p backend.Profile, command []byte) ([]byte, error) {
	now := clock.Now()
	if !node.Up() && l.settings.Load().ServesStale(now-node.Heard()) {
		// Clients reconnect in an outage. What was accepted stands if no change to the user's rights can have gone unseen.
		known, ok := l.recall(l.digest(&p, command))
		if ok && known.witness.stands() && known.witness.node.WatchesRights(userAfter(p, command)) {
			return known.reply, nil
		}
	}
	return l.recallOrAsk(&p, command, now, witnessOf(node), func() ([]byte, error) { return node.Check(p, command) })
}

// userAfter returns the user of a connection on which a Setting has been accepted.
func userAfter(p backend.Profile, raw []byte) string {
	s, args := Settings{Profile: p}, command.Parse(raw, nil)
	if resp.Is(args[0], "auth") {
		s.Apply(command.Auth, args)
	} else if backend.LogsIn(args) {
		s.Apply(command.Hello, args)
	}
	return s.Login.UserName()
}

func (l *Logins) recall(digest []byte) (acceptance, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	known := l.accepted[[8]byte(digest)]
	return known, hmac.Equal(known.digest, digest) && known.changes == l.identities.rightsChanges.Load()
}

func (l *Logins) recallOrAsk(p *backend.Profile, command []byte, now clock.Time, by witness, ask func() ([]byte, error)) ([]byte, error) {
	digest, changes := l.digest(p, command), l.identities.rightsChanges.Load()
	if known, ok := l.recall(digest); ok && now < known.until {
		return known.reply, nil
	}
	reply, err := ask()
	if err != nil || resp.IsError(reply) && !lacksSetting(reply) {
		return reply, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.accepted) >= maxRemembered {
		clear(l.accepted)
	}
	l.accepted[[8]byte(digest)] = acceptance{digest: digest, reply: reply, until: now + l.life, changes: changes, witness: by}
	return reply, nil
}

// lacksSetting reports the one refusal that is remembered, and that no login can get. Libraries send
// CLIENT SETINFO on every connection, and Redis has it only from 7.2 on.
func lacksSetting(reply []byte) bool {
	return resp.HasCode(reply, "ERR unknown subcommand", "ERR Unknown subcommand")
}

func (l *Logins) digest(p *backend.Profile, command []byte) []byte {
	mac := hmac.New(sha256.New, l.secret[:])
	mac.Write(resp.Command(p.Login.User, p.Login.Password, strconv.FormatBool(p.Login.Given), strconv.FormatBool(p.RESP3)))
	mac.Write(command)
	return mac.Sum(nil)
}
