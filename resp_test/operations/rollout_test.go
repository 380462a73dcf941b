package operations_test

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// visit is one request of an application: it must see its own write, and scores on a board that all read.
func visit(c *testkit.Client, user, round int) error {
	own, value := fmt.Sprintf("user:%d:visits", user), strconv.Itoa(round)
	for _, step := range []struct {
		args []string
		want testkit.Reply
	}{
		{[]string{"SET", own, value}, testkit.OK},
		{[]string{"GET", own}, testkit.Bulk(value)},
		{[]string{"GET", own}, testkit.Bulk(value)},
		{[]string{"GET", fmt.Sprint("item:", round%10)}, ""},
		{[]string{"ZINCRBY", "board:1", "1", own}, ""},
		{[]string{"ZREVRANGE", "board:1", "0", "2"}, ""},
	} {
		reply, err := c.TryDo(step.args...)
		if err != nil {
			return err
		}
		if reply.IsError() || step.want != "" && reply != step.want {
			return fmt.Errorf("%q: %q", step.args, reply)
		}
	}
	return nil
}

func TestARolloutUnderLoadShowsNoClientAnError(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	p := testkit.StartProxy(t, redis.Addr, "--caching", "shadow", "--verify-rate", "1")
	operator := p.Dial()

	var visits atomic.Int64
	var stop atomic.Bool
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop.Store(true)
	for user := range 6 {
		c := p.Dial()
		clients.Go(func() {
			for round := 0; !stop.Load() && assert.NoError(t, visit(c, user, round)); round++ {
				visits.Add(1)
				time.Sleep(time.Millisecond)
			}
		})
	}
	const stage = 300
	// runStage returns by how much the proxy's counters, and Redis's reads of the board, have grown.
	runStage := func(counters ...string) (grown []int, boardReads int) {
		await := func(more int64) {
			target := visits.Load() + more
			testkit.Eventually(t, "the clients go on", func() bool { return visits.Load() >= target })
		}
		await(30) // what began before the change has ended
		before, reads := p.Info(), redis.Calls("zrevrange")
		await(stage)
		after := p.Info()
		for _, name := range counters {
			grown = append(grown, after.Int(t, name)-before.Int(t, name))
		}
		return grown, redis.Calls("zrevrange") - reads
	}

	grown, _ := runStage("hits", "shadow_hits")
	assert.Zero(t, grown[0], "hits in shadow")
	assert.Greater(t, grown[1], stage/2)

	advice := report(t, operator)["board:*"]["advice"]
	rule := regexp.MustCompile(`--cache-rule '(.*)'`).FindStringSubmatch(advice)
	require.NotNil(t, rule, advice)
	setConfig(operator, "cache-rule", rule[1])
	grown, boardReads := runStage("hits")
	assert.Zero(t, grown[0], "hits in shadow")
	assert.Greater(t, boardReads, stage-30)

	setConfig(operator, "caching", "on")
	grown, boardReads = runStage("hits")
	assert.Greater(t, grown[0], 3*stage/2)
	assert.Less(t, boardReads, stage/3)

	setConfig(operator, "caching", "off")
	grown, boardReads = runStage("hits", "shadow_hits", "fills")
	assert.Equal(t, []int{0, 0, 0}, grown)
	assert.Greater(t, boardReads, stage-30)
	assert.Zero(t, p.Stat("entries"))
	assert.Positive(t, p.Stat("verified"))
	assert.Zero(t, p.Stat("verify_mismatches"))
}

// countUp has a client raise a counter that others raise too, and read it until told to stop.
// No read may be older than any write that was answered before it.
func countUp(c *testkit.Client, answered *atomic.Int64, stop *atomic.Bool) error {
	for step := 0; !stop.Load(); step++ {
		args, least := []string{"GET", "counter"}, answered.Load()
		if step%8 == 0 {
			args[0] = "INCR"
		}
		reply, err := c.TryDo(args...)
		if err != nil {
			return err
		}
		seen, err := strconv.ParseInt(reply.Text(), 10, 64)
		if err != nil || seen < least {
			return fmt.Errorf("%q: %q, after %d", args, reply, least)
		}
		answered.CompareAndSwap(least, seen)
	}
	return nil
}

func TestNoChangeOfSettingsLetsAReadMissAWrite(t *testing.T) {
	t.Parallel()
	p := testkit.StartProxy(t, testkit.StartRedis(t).Addr)
	operator := p.Dial()
	var answered atomic.Int64
	var stop atomic.Bool
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop.Store(true)
	for range 4 {
		c := p.Dial()
		clients.Go(func() { assert.NoError(t, countUp(c, &answered, &stop)) })
	}
	choices := [][]string{
		{"caching", "on", "on", "on", "shadow", "off"},
		{"consistency", "tracked", "tracked", "strict", "ttl"},
		{"size", "0", "10", "5000", "100k"},
		{"ttl", "0", "1ms", "1m"},
		{"serve-stale", "0", "1m"},
		{"cache-exclude", "", "", "counter"},
		{"cache-rule", "", "c* consistency=strict", "c* consistency=tracked ttl=1h", "other consistency=ttl"},
	}
	random := rand.New(rand.NewPCG(1, 2))
	for changes := 0; changes < 60 && !t.Failed(); changes++ {
		choice, target := choices[random.IntN(len(choices))], answered.Load()+20
		setConfig(operator, choice[0], choice[1+random.IntN(len(choice)-1)])
		testkit.Eventually(t, "the clients go on", func() bool { return answered.Load() >= target || t.Failed() })
	}
	assert.Positive(t, p.Stat("hits"))
}
