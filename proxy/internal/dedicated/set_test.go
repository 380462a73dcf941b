package dedicated

import (
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/internal/access"
	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/resp_test/testkit"
)

// lender is a Pool of connections to a real Redis.
type lender struct {
	Pool
	t    *testing.T
	node *backend.Node
}

func newLender(t *testing.T) *lender {
	t.Parallel()
	entries, err := cache.New(settings.Only(settings.Changeable{MaxMemory: 1}))
	require.NoError(t, err)
	node := backend.NewNode(testkit.StartReference(t).Addr, backend.Options{
		Timeout: time.Hour, Lease: time.Hour, Cache: entries, Logger: slog.New(slog.DiscardHandler),
	})
	t.Cleanup(func() { node.Retire()(t.Context()) })
	return &lender{t: t, node: node}
}

func admitted(p backend.Profile) Mode {
	return Mode{Settings: access.Settings{Profile: p, Admitted: true}}
}

func noState(*backend.Node) bool { return false }

// borrow returns a Set that holds a connection, and Redis's id for that.
func (l *lender) borrow(mode Mode) (*Set, int64) {
	s := NewSet(&l.Pool, nil, nil)
	s.SetMode(mode)
	return s, resp.Int(l.do(s, "CLIENT", "ID"))
}

func (l *lender) do(s *Set, args ...string) []byte {
	r := s.Pipe(l.node).Do(resp.Command(args...), 1)
	require.NoError(l.t, r.Err)
	return r.Reply(0)
}

func TestASpareGoesOnlyToAClientWithTheSameLogin(t *testing.T) {
	l := newLender(t)
	first, spare := l.borrow(admitted(backend.Profile{Name: "first"}))
	first.GiveBack(noState)
	for _, mode := range []Mode{
		{}, admitted(backend.Profile{Modes: backend.Modes{NoTouch: true}}),
		admitted(backend.Profile{Login: backend.Login{User: "default", Password: "any", Given: true}}),
	} {
		s := NewSet(&l.Pool, nil, nil)
		s.SetMode(mode)
		assert.Nil(t, s.borrow(l.node), "%+v", mode)
	}
	second, id := l.borrow(admitted(backend.Profile{}))
	assert.Equal(t, spare, id)
	assert.True(t, resp.IsNull(l.do(second, "CLIENT", "GETNAME")))
}

func TestASpareIsGivenItsBorrowersDatabaseAndProtocol(t *testing.T) {
	testkit.OwnTopology(t)
	l := newLender(t)
	first, spare := l.borrow(admitted(backend.Profile{DB: 1, RESP3: true}))
	l.do(first, "SET", "k", "v")
	first.GiveBack(noState)
	second, id := l.borrow(admitted(backend.Profile{}))
	assert.Equal(t, spare, id)
	assert.Equal(t, "$-1\r\n", string(l.do(second, "GET", "k")))
}

func TestAConnectionStaysWithAClientThatHasStateOnIt(t *testing.T) {
	l := newLender(t)
	s, _ := l.borrow(admitted(backend.Profile{}))
	s.GiveBack(func(*backend.Node) bool { return true })
	assert.Len(t, s.Nodes(), 1)

	sticky := admitted(backend.Profile{})
	sticky.Sticky = true
	s.SetMode(sticky)
	s.GiveBack(noState)
	assert.Len(t, s.Nodes(), 1)

	s.SetMode(admitted(backend.Profile{}))
	s.GiveBack(noState)
	assert.Empty(t, s.Nodes())
	assert.Zero(t, l.Spares(l.node), "state that nobody follows may be left on it")
}

func TestAConnectionIsClosedIfItsStateCannotBeUndoneOrItsClientLeaves(t *testing.T) {
	l := newLender(t)
	for _, end := range []func(*Set){(*Set).Close, func(s *Set) { s.Undo(l.node, resp.Command("DISCARD")) }} {
		s, _ := l.borrow(admitted(backend.Profile{}))
		pipe := s.Pipe(l.node)
		end(s)
		assert.False(t, pipe.Open())
		assert.Empty(t, s.Nodes())
	}
}

func TestSparesAreLimitedInNumberAndAge(t *testing.T) {
	l := newLender(t)
	sets := make([]*Set, maxSpares+1)
	for i := range sets {
		sets[i], _ = l.borrow(admitted(backend.Profile{}))
	}
	before := clock.Now()
	for _, s := range sets {
		s.GiveBack(noState)
	}
	l.Expire(before + spareLife)
	assert.Equal(t, maxSpares, l.Spares(l.node))
	l.Expire(clock.Now() + spareLife + 1)
	assert.Zero(t, l.Spares(l.node))
}
