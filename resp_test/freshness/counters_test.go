package freshness_test

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// Here every key is a counter, so each reply says exactly which writes it has seen, and a history of any length
// can be checked as it runs. Keys come in pairs. A writer raises data and then flag, in one pipeline, so
// whoever has seen the flag at n has seen the data at n too. A history is linearizable if no command shows
// less than any reply had shown before it was sent, or than a command before it in its pipeline.

// counterKind is how a type of key is raised and read. A line has the key for %s.
type counterKind struct{ raise, read string }

var counterKinds = []counterKind{
	{"INCR %s", "GET %s"}, {"HINCRBY %s n 1", "HGET %s n"}, {"ZINCRBY %s 1 n", "ZSCORE %s n"}, {"RPUSH %s x", "LLEN %s"},
}

type counter struct {
	counterKind
	key    string
	behind *counter // of a flag: its data
	sent   atomic.Int64
	shown  atomic.Int64 // the most that any reply has shown
}

func (c *counter) line(format string) []string { return strings.Fields(fmt.Sprintf(format, c.key)) }

// script returns Lua that reads the counter.
func (c *counter) script() string {
	return "redis.call('" + strings.Join(c.line(c.read), "','") + "')"
}

func (c *counter) noteShown(value int64) {
	for ; c != nil; c = c.behind {
		for old := c.shown.Load(); old < value && !c.shown.CompareAndSwap(old, value); {
			old = c.shown.Load()
		}
	}
}

// step is a command, and the counters whose values its reply holds.
type step struct {
	args   []string
	shows  []*counter
	raises bool
}

// race is clients that read and raise a few counters.
type race struct {
	t     *testing.T
	flags []*counter
	reads atomic.Int64
	done  atomic.Bool
}

func newRace(t *testing.T) *race {
	r := &race{t: t}
	for i, kind := range counterKinds {
		data := &counter{counterKind: kind, key: fmt.Sprintf("{%d}data", i)}
		r.flags = append(r.flags, &counter{counterKind: kind, key: fmt.Sprintf("{%d}flag", i), behind: data})
	}
	return r
}

func (r *race) anyCounter(rng *rand.Rand) *counter {
	flag := r.flags[rng.IntN(len(r.flags))]
	return []*counter{flag, flag.behind}[rng.IntN(2)]
}

func read(c *counter) step { return step{args: c.line(c.read), shows: []*counter{c}} }

func raise(flag *counter) (steps []step) {
	for _, c := range []*counter{flag.behind, flag} {
		steps = append(steps, step{args: c.line(c.raise), shows: []*counter{c}, raises: true})
	}
	return steps
}

// plainSteps returns reads, misses and, with this chance for each, writes.
func (r *race) plainSteps(rng *rand.Rand, writeShare float64) (steps []step) {
	for range []int{1, 1, 4, 16}[rng.IntN(4)] {
		switch chance := rng.Float64(); {
		case chance < writeShare:
			steps = append(steps, raise(r.flags[rng.IntN(len(r.flags))])...)
		case chance > 0.97:
			steps = append(steps, step{args: []string{"TTL", fmt.Sprint("cold", rng.IntN(1000))}})
		case chance > 0.94:
			flag := r.flags[0]
			steps = append(steps, step{args: []string{"MGET", flag.behind.key, flag.key}, shows: []*counter{flag.behind, flag}})
		default:
			steps = append(steps, read(r.anyCounter(rng)))
		}
	}
	return steps
}

// otherSteps returns what takes another connection than the plain commands do.
func (r *race) otherSteps(rng *rand.Rand) []step {
	c, flag := r.anyCounter(rng), r.flags[rng.IntN(len(r.flags))]
	watch, unwatch := step{args: c.line("WATCH %s")}, step{args: []string{"UNWATCH"}}
	switch rng.IntN(8) {
	case 0:
		return []step{{args: []string{"EVAL", "return " + c.script(), "1", c.key}, shows: []*counter{c}}}
	case 1, 2:
		return []step{watch, read(c), unwatch}
	case 3:
		return append(append([]step{{args: flag.line("WATCH %s")}}, raise(flag)...), unwatch)
	default: // DUMP keeps its batch off the ordered lane
		return []step{{args: c.line("DUMP %s")}, read(c), {args: c.line("DUMP %s")}}
	}
}

// exchange sends steps as one pipeline and checks the replies.
func (r *race) exchange(c *testkit.Client, steps []step) bool {
	least := map[*counter]int64{}
	var request strings.Builder
	for _, s := range steps {
		for _, counter := range s.shows {
			least[counter] = counter.shown.Load()
			if s.raises {
				counter.sent.Add(1)
			}
		}
		request.WriteString(testkit.Encode(s.args...))
	}
	if !assert.NoError(r.t, c.TryWrite(request.String())) {
		return false
	}
	for i, s := range steps {
		reply, err := c.TryRead()
		if !assert.NoError(r.t, err) || !assert.False(r.t, reply.IsError(), "%q: %q", s.args, reply) {
			return false
		}
		texts := reply.Texts()
		if texts == nil {
			texts = []string{reply.Text()}
		}
		for j := len(s.shows) - 1; j >= 0; j-- { // an MGET's flag binds its data
			counter := s.shows[j]
			value, _ := strconv.ParseInt(texts[j], 10, 64)
			want := least[counter]
			if s.raises {
				want++
			} else {
				r.reads.Add(1)
			}
			if value < want || value > counter.sent.Load() {
				r.t.Errorf("%q, number %d of %d in its pipeline, shows %d where %d was known", s.args, i+1, len(steps), value, want)
				return false
			}
			counter.noteShown(value)
			least[counter], least[counter.behind] = value, max(least[counter.behind], value)
		}
	}
	return true
}

// listen has a script that runs directly publish each counter, and takes the messages through the proxy for replies.
func (r *race) listen(subscriber, direct *testkit.Client, rng *rand.Rand) bool {
	c := r.anyCounter(rng)
	_, err := direct.TryDo("EVAL", "redis.call('PUBLISH', 'news', tostring("+c.script()+" or 0))", "1", c.key)
	if !assert.NoError(r.t, err) {
		return false
	}
	message, err := subscriber.TryRead()
	if !assert.NoError(r.t, err) {
		return false
	}
	value, _ := strconv.ParseInt(message.Texts()[2], 10, 64)
	c.noteShown(value)
	return true
}

// run lets the clients race until they have read enough. direct, if not nil, is the one Redis behind the proxy.
func (r *race) run(proxy *testkit.Proxy, protocol string, direct *testkit.Redis, disturb func()) {
	var running sync.WaitGroup
	seed := uint64(0)
	repeat := func(pause time.Duration, act func(*rand.Rand) bool) {
		seed++
		rng := rand.New(rand.NewPCG(seed, 0))
		running.Go(func() {
			for !r.done.Load() && act(rng) {
				time.Sleep(pause)
			}
			r.done.Store(true)
		})
	}
	dial := func(protocol string) *testkit.Client {
		c := proxy.Dial()
		c.Do("HELLO", protocol)
		return c
	}
	for _, writeShare := range []float64{0, 0, 0, 0, 0.05, 0.05, 0.2} {
		c := dial(protocol)
		repeat(0, func(rng *rand.Rand) bool { return r.exchange(c, r.plainSteps(rng, writeShare)) })
	}
	other, stranger := dial(protocol), dial(map[string]string{"2": "3", "3": "2"}[protocol])
	repeat(time.Millisecond, func(rng *rand.Rand) bool { return r.exchange(other, r.otherSteps(rng)) })
	repeat(20*time.Millisecond, func(rng *rand.Rand) bool { return r.exchange(stranger, r.plainSteps(rng, 0.05)) })
	if direct != nil {
		subscriber, publisher := proxy.Dial(), direct.Dial()
		subscriber.Do("SUBSCRIBE", "news")
		repeat(2*time.Millisecond, func(rng *rand.Rand) bool { return r.listen(subscriber, publisher, rng) })
	}
	if disturb != nil {
		repeat(time.Millisecond, func(*rand.Rand) bool { disturb(); return true })
	}

	defer running.Wait()
	defer r.done.Store(true)
	time.Sleep(testkit.Soak(r.t, 0))
	testkit.Eventually(r.t, "enough is read", func() bool { return r.done.Load() || r.reads.Load() > 20_000 })
}

func (r *race) requireRefilledHits(proxy *testkit.Proxy) {
	hits, refills := proxy.Stat("hits"), proxy.Stat("refills")
	r.t.Logf("%d hits and %d refills in %d reads", hits, refills, r.reads.Load())
	require.Greater(r.t, hits, int(r.reads.Load()/10), "too few hits for the check to say anything of the cache")
	if !testkit.Before7() {
		require.Greater(r.t, refills, 10)
	}
}

func TestHotCountersAreLinearizable(t *testing.T) {
	t.Parallel()
	for _, setup := range []string{"tracked 2", "tracked 3", "ttl 2"} {
		t.Run(setup, func(t *testing.T) {
			t.Parallel()
			mode, protocol, _ := strings.Cut(setup, " ")
			s, r := scene.New(t, "--consistency", mode), newRace(t)
			// Replies that come late leave time for another connection to show a write first.
			r.run(s.Proxy, protocol, s.Redis, func() {
				gate := s.Relay.Hold(testkit.FromRedis, testkit.OrderedLanes)
				time.Sleep(time.Millisecond)
				gate.Release()
			})
			r.requireRefilledHits(s.Proxy)
		})
	}
}

func TestHotCountersAreLinearizableOnSeveralNodes(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		r := newRace(t)
		r.run(s.Proxy, "2", nil, nil)
		r.requireRefilledHits(s.Proxy)
	})
}
