package freshness_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

const (
	hotKeys        = 4
	tinyCache      = "3"
	stepsPerWorker = 100
	quickRounds    = 10
	// workerName marks the connections to Redis that are the test's own, and are not to be killed.
	workerName = "direct-worker"
)

// access is a write of a value that is never written again, or a read that returned a value.
type access struct {
	write bool
	value string
}

// register is one key. Its state is the value, empty while the key is absent.
var register = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, _ any) (bool, any) {
		a, _ := input.(access)
		return a.write || a.value == state, a.value
	},
}

// history is what the workers of one round did, by key.
type history struct {
	start time.Time

	mu    sync.Mutex // guards what follows
	byKey map[string][]porcupine.Operation
	reads int
}

func (h *history) now() int64 { return int64(time.Since(h.start)) }

func (h *history) add(key string, a access, call, returned int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.byKey[key] = append(h.byKey[key], porcupine.Operation{Input: a, Call: call, Return: returned})
	if !a.write {
		h.reads++
	}
}

// violation returns the operations on a key that no order explains, or nil.
func (h *history) violation(t *testing.T) []porcupine.Operation {
	t.Helper()
	for _, operations := range h.byKey {
		result := porcupine.CheckOperationsTimeout(register, operations, time.Minute)
		require.NotEqual(t, porcupine.Unknown, result, "the check did not finish")
		if result == porcupine.Illegal {
			return operations
		}
	}
	return nil
}

// worker is one client. It connects again when a killed connection has closed it.
type worker struct {
	t        *testing.T
	addr     string
	greeting []string
	rng      *rand.Rand
	// writeShare of its steps are writes, and the others reads.
	writeShare float64
	conn       *testkit.Client
}

// do returns the reply to the last of the commands, or false if it failed.
func (w *worker) do(commands ...[]string) (testkit.Reply, bool) {
	if w.conn == nil {
		conn, err := testkit.TryDial(w.t, w.addr)
		if !assert.NoError(w.t, err) {
			return "", false
		}
		w.conn, commands = conn, append([][]string{w.greeting}, commands...)
	}
	var reply testkit.Reply
	for _, command := range commands {
		var err error
		if reply, err = w.conn.TryDo(command...); err != nil || reply.IsError() {
			w.conn.Close()
			w.conn = nil
			return "", false
		}
	}
	return reply, true
}

func (w *worker) write(h *history, key, value string) {
	ways := [][][]string{
		{{"SET", key, value}},
		{{"MSET", key, value}},
		{{"MULTI"}, {"SET", key, value}, {"EXEC"}},
		{{"EVAL", "return redis.call('SET', KEYS[1], ARGV[1])", "1", key, value}},
	}
	call := h.now()
	_, ok := w.do(ways[w.rng.IntN(len(ways))]...)
	returned := h.now()
	if !ok {
		returned = math.MaxInt64 // It may take effect at any time, or never.
	}
	h.add(key, access{write: true, value: value}, call, returned)
}

func (w *worker) read(h *history, key, other string) {
	call := h.now()
	if w.rng.IntN(5) > 1 {
		if reply, ok := w.do([]string{"GET", key}); ok {
			h.add(key, access{value: reply.Text()}, call, h.now())
		}
		return
	}
	ways := [][][]string{{{"MGET", key, other}}}
	if !testkit.ClusterOfOne() || key == other { // it would refuse keys of two slots
		ways = append(ways, [][]string{{"MULTI"}, {"GET", key}, {"GET", other}, {"EXEC"}})
		if !testkit.Before7() {
			ways = append(ways, [][]string{{"EVAL_RO", "return redis.call('MGET', KEYS[1], KEYS[2])", "2", key, other}})
		}
	}
	if reply, ok := w.do(ways[w.rng.IntN(len(ways))]...); ok && assert.Len(w.t, reply.Texts(), 2) {
		h.add(key, access{value: reply.Texts()[0]}, call, h.now())
		h.add(other, access{value: reply.Texts()[1]}, call, h.now())
	}
}

// contest is a set of workers that fight over a few keys.
type contest struct {
	t       *testing.T
	redis   *testkit.Redis
	proxies []*testkit.Proxy
	workers []*worker
	rng     *rand.Rand
	reads   int
	// calm spares the connections, so that what takes a proxy several rounds can come about.
	calm bool
}

func newContest(t *testing.T) *contest {
	t.Helper()
	return &contest{t: t, redis: testkit.StartRedis(t), rng: rand.New(rand.NewPCG(1, 0))}
}

func (c *contest) addWorker(addr string, writeShare float64, greeting ...string) {
	c.workers = append(c.workers, &worker{
		t: c.t, addr: addr, greeting: greeting, writeShare: writeShare, rng: rand.New(rand.NewPCG(c.rng.Uint64(), 0)),
	})
}

// addProxy starts a proxy with workers in both protocols, which travel on different lanes.
func (c *contest) addProxy(mode string, workers int, flags ...string) {
	proxy := testkit.StartProxy(c.t, c.redis.Addr, append(flags, "--consistency", mode, "--size", tinyCache, "--cache-commands", "EVAL_RO")...)
	c.proxies = append(c.proxies, proxy)
	for i := range workers {
		c.addWorker(proxy.Addr, 0.08, "HELLO", []string{"2", "2", "3"}[i%3])
	}
}

func (c *contest) addDirectWriter() {
	c.addWorker(c.redis.Addr, 1, "CLIENT", "SETNAME", workerName)
}

// round has every worker take its steps on fresh keys, while one of the proxies' connections is killed.
func (c *contest) round(number int) *history {
	for _, proxy := range c.proxies {
		if proxy.Info()["consistency"] != "ttl" {
			proxy.WaitTracking("on")
		}
	}
	victims := slices.DeleteFunc(c.redis.Clients(), func(client testkit.Info) bool {
		return client["name"] == workerName || client["cmd"] == "client|list"
	})
	kill := make(chan struct{})
	killAt := c.rng.IntN(stepsPerWorker)

	h := &history{start: time.Now(), byKey: map[string][]porcupine.Operation{}}
	var running sync.WaitGroup
	for id, w := range c.workers {
		key := func() string { return fmt.Sprintf("round%d:key%d", number, w.rng.IntN(hotKeys)) }
		running.Go(func() {
			for step := range stepsPerWorker {
				if id == 0 && step == killAt {
					close(kill)
				}
				if w.rng.Float64() < w.writeShare {
					w.write(h, key(), fmt.Sprintf("worker%d:step%d", id, step))
				} else {
					w.read(h, key(), key())
				}
			}
		})
	}
	<-kill
	if len(victims) > 0 && !c.calm {
		c.redis.Do("CLIENT", "KILL", "ID", victims[c.rng.IntN(len(victims))]["id"])
	}
	running.Wait()
	c.reads += h.reads
	return h
}

func (c *contest) requireLinearizableRound(number int) {
	if operations := c.round(number).violation(c.t); operations != nil {
		for _, o := range operations {
			c.t.Logf("%10d %10d %+v", o.Call, o.Return, o.Input)
		}
		require.FailNow(c.t, "no order of these operations explains what was read", "round %d", number)
	}
}

func (c *contest) requireLinearizable() {
	deadline := time.Now().Add(testkit.Soak(c.t, 0))
	for number := 0; number < quickRounds || time.Now().Before(deadline); number++ {
		c.requireLinearizableRound(number)
	}
	hits := 0
	for _, proxy := range c.proxies {
		hits += proxy.Stat("hits")
	}
	c.t.Logf("%d hits in %d reads", hits, c.reads)
	assert.Greater(c.t, hits, c.reads/10, "too few hits for the check to say anything of the cache")
}

func TestTrackedModeIsLinearizableWithWritersThroughTheProxy(t *testing.T) {
	t.Parallel()
	c := newContest(t)
	c.addProxy("tracked", 6)
	c.requireLinearizable()
}

func TestStrictModeIsLinearizableWithWritersAnywhere(t *testing.T) {
	t.Parallel()
	c := newContest(t)
	c.addProxy("strict", 4)
	c.addProxy("strict", 3)
	c.addDirectWriter()
	c.requireLinearizable()
}

// The budget has room for two keys, so the rest must be watched by a prefix. Each change from one way
// to another comes while the workers run.
func TestStrictModeIsLinearizableWhileTheWayOfWatchingChanges(t *testing.T) {
	t.Parallel()
	c := newContest(t)
	direct := c.redis.Dial()
	direct.OK("CLIENT", "SETNAME", workerName)
	direct.OK("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all", "-client")
	c.addProxy("strict", 3, "--tracking-budget", "600")
	proxy := c.proxies[0]
	c.addWorker(proxy.Addr, 0.08, "AUTH", "app", "secret") // its keys are tracked on a side lane
	c.addDirectWriter()
	number := 0
	roundsUntil := func(what string, holds func() bool) {
		testkit.Eventually(t, what, func() bool {
			number++
			c.requireLinearizableRound(number)
			return holds()
		})
	}

	tracking := "client|tracking"
	if testkit.Before7() {
		tracking = "client" // it does not count subcommands apart
	}

	deadline := time.Now().Add(testkit.Soak(t, 0))
	for number == 0 || time.Now().Before(deadline) {
		c.calm = true
		direct.OK("FLUSHALL") // empties the tracking table
		roundsUntil("a prefix takes over", func() bool { return scene.NodeCosts(t, proxy, "prefixes") > 0 })
		hits := proxy.Stat("hits")
		roundsUntil("keys under it hit", func() bool { return proxy.Stat("hits") > hits+100 })

		changes := c.redis.Calls(tracking)
		roundsUntil("writes make the prefix too costly", func() bool {
			direct.Do("EVAL", "for i = 1, 20000 do redis.call('SET', ARGV[1] .. i, 1) end", "0", fmt.Sprintf("round%d:flood", number))
			return c.redis.Calls(tracking) > changes
		})
		c.calm = false
		last := number + 3
		roundsUntil("connections have been lost", func() bool { return number >= last })
	}
}

func TestTheLinearizabilityCheckCatchesTTLModeWithADirectWriter(t *testing.T) {
	t.Parallel()
	c := newContest(t)
	c.addProxy("ttl", 4)
	c.addDirectWriter()
	number := 0
	testkit.Eventually(t, "a stale read is caught", func() bool {
		number++
		return c.round(number).violation(t) != nil
	})
}
