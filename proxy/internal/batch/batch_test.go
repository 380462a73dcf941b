package batch

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/internal/access"
	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/dedicated"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/proxy/internal/topology"
	"github.com/nearcache/nearcache/proxy/internal/writes"
	"github.com/nearcache/nearcache/resp_test/testkit"
)

// rig is a batch that reaches a real Redis through a relay. No timer runs out in it.
type rig struct {
	Batch
	redis *testkit.Redis
	relay *testkit.Relay
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	r, logger := &rig{redis: testkit.StartReference(t)}, slog.New(slog.DiscardHandler)
	r.relay = testkit.StartRelay(t, r.redis.Addr)
	r.redis.Do("MSET", "a", "old", "b", "old")
	live := settings.Only(settings.Changeable{Size: 100, MaxMemory: 1 << 20})
	entries, err := cache.New(live)
	require.NoError(t, err)
	top, err := topology.New(topology.Options{Addr: r.relay.Addr, Backend: backend.Options{
		Timeout: time.Hour, Lease: time.Hour, Track: true, Cache: entries, Logger: logger,
	}})
	require.NoError(t, err)
	t.Cleanup(top.Close)
	top.Settle(t.Context())
	identities := &access.Identities{Topology: top}
	shared := &Shared{
		Settings: live, Cache: entries, Topology: top, Commands: new(access.Commands), Identities: identities, Logger: logger,
		Writes: &writes.Keeper{Cache: entries, Identities: identities},
		Lease:  time.Hour, Timeout: time.Hour, Lanes: 1,
	}
	require.NoError(t, shared.Commands.LearnAs(top.Current().Any(), backend.Login{}))
	r.Begin(shared, &Sender{
		Identity: identities.Acquire(backend.Identity{}), Dedicated: dedicated.NewSet(new(dedicated.Pool), nil, nil),
	})
	return r
}

func (r *rig) call(line string) *command.Call {
	c := &command.Call{Raw: resp.Command(strings.Fields(line)...)}
	c.Args = command.Parse(c.Raw, nil)
	c.Spec = r.Table.Lookup(c.Args)
	return c
}

// run sends lines as one batch, and returns the text of each reply.
func (r *rig) run(lines ...string) (replies []string) {
	for _, line := range lines {
		c := r.call(line)
		if c.Spec.Verb == command.Get {
			r.AddRead(c, &cache.Query{Key: c.Args[1], Variant: cache.NewVariant(r.sender.Identity.Number, command.GetID)})
			continue
		}
		r.Hold(c.Spec.Effect, c.Spec.Keys(nil, c.Args))
		r.Add(c, c.Args[1])
	}
	return r.finish()
}

func (r *rig) finish() (replies []string) {
	ops := r.Run()
	for i := range ops {
		replies = append(replies, string(resp.Text(ops[i].Reply())))
	}
	r.Reset(0)
	return replies
}

// start is run on another goroutine.
func (r *rig) start(lines ...string) <-chan []string {
	replies := make(chan []string, 1)
	go func() { replies <- r.run(lines...) }()
	return replies
}

func TestHitsMissesAndWritesAreAnsweredInOrder(t *testing.T) {
	r := newRig(t)
	r.run("GET a")
	assert.Equal(t, []string{"old", "old", "OK", "old", "new"}, r.run("GET a", "GET b", "SET b new", "GET a", "GET b"))
	assert.Equal(t, 1, r.relay.Count(testkit.All, "GET", "a"))
}

func TestReadsOfOneKeyShareOneFill(t *testing.T) {
	r := newRig(t)
	assert.Equal(t, []string{"old", "old", "old"}, r.run("GET a", "GET b", "GET a"))
	assert.Equal(t, 2, r.redis.Calls("get"))
}

func TestAHitIsGivenUpIfItsKeyChangesWhileTheCommandBeforeItIsAway(t *testing.T) {
	r := newRig(t)
	r.run("GET a")
	gate := r.relay.Hold(testkit.FromRedis, testkit.Sent("SET", "lock"))
	replies := r.start("SET lock mine", "GET a")
	testkit.Eventually(t, "Redis has run the write", func() bool { return r.redis.Calls("set") == 1 })
	r.redis.Do("SET", "a", "new")
	r.shared.Cache.Invalidate([]byte("a"))
	gate.Release()
	assert.Equal(t, []string{"OK", "new"}, <-replies)
}

func TestAfterALostLaneAReadIsSentAgainButAWriteIsNot(t *testing.T) {
	r := newRig(t)
	gate := r.relay.Hold(testkit.FromRedis, testkit.Sent("INCR", "n"))
	replies := r.start("INCR n", "GET n")
	testkit.Eventually(t, "Redis has run both", func() bool { return r.redis.Calls("get") == 1 })
	r.relay.Cut(testkit.Sent("INCR", "n"))
	got := <-replies
	gate.Release()
	assert.Contains(t, got[0], "ERR nearcache")
	assert.Equal(t, "1", got[1])
	assert.Equal(t, 1, r.redis.Calls("incr"))
}

// A part of it would run outside its MULTI, or leave a lane inside one.
func TestATransactionThatNeverLeftIsSentAgainWholeWhateverOtherLanesDoMeanwhile(t *testing.T) {
	r := newRig(t)
	r.run("GET a")
	r.relay.Refuse(true) // so the lane for reads stays, and none for writes can be opened
	var tx Transaction
	for _, line := range []string{"MULTI", "SET a new", "EXEC"} {
		r.plan(r.AddTo(&tx, r.call(line), nil), false)
	}
	r.submit()
	for i := range r.ops {
		require.Nil(t, r.ops[i].reply)
		assert.True(t, r.failed(&r.ops[i], false, new(tries)), "command %d is sent again", i)
		r.Nodes.Any().Forget(&r.sender.Identity.Identity)
	}
}

func TestAKeyThatIsKnownToBeLargeTakesAnotherLane(t *testing.T) {
	r := newRig(t)
	r.NoteLargeValue([]byte("b"))
	r.run("GET a")
	r.run("GET b")
	assert.Zero(t, r.relay.Count(testkit.Sent("GET", "a"), "GET", "b"))
	assert.Equal(t, 1, r.relay.Count(testkit.Lanes, "GET", "b"))
}

func TestATransactionStaysOpenOnADedicatedConnectionUntilExec(t *testing.T) {
	r := newRig(t)
	var tx Transaction
	for _, step := range [][2]string{{"MULTI", "OK"}, {"SET a new", "QUEUED"}, {"EXEC", ""}} {
		r.AddTo(&tx, r.call(step[0]), nil)
		r.Dedicate()
		assert.Contains(t, r.finish()[0], step[1])
		assert.Equal(t, step[0] != "EXEC", tx.Open())
	}
	assert.Equal(t, testkit.Bulk("new"), r.redis.Do("GET", "a"))
}

// After a failover, the rest of it would run on the new primary without a MULTI.
func TestAnOpenTransactionLeavesItsNodeOnlyIfItCanBeQueuedAgain(t *testing.T) {
	former, next := new(backend.Node), new(backend.Node)
	tx := Transaction{Key: []byte("k"), Node: former, openOn: former}
	assert.Same(t, former, tx.target(&topology.Map{Kind: topology.Sentinel, Nodes: []*backend.Node{next}}))
	assert.Same(t, next, tx.target(&topology.Map{Kind: topology.Cluster, Nodes: []*backend.Node{next}}))
}

func TestTheWindowFollowsTheSizeOfTheReplies(t *testing.T) {
	b := Batch{shared: &Shared{Settings: settings.Only(settings.Changeable{})}, sender: &Sender{window: firstWindow}}
	fill := func(replySize int) (count int) {
		for ; !b.Full(); count++ {
			b.AddReply(resp.OK)
		}
		b.Reset(count * replySize)
		return count
	}
	for range 10 {
		fill(10)
	}
	assert.Equal(t, maxWindow, fill(windowBytes/4))
	assert.Equal(t, 4, fill(10*windowBytes))
	assert.Equal(t, 1, fill(10))
}

func TestOnAClusterACommandWaitsForOneThatMayBePutOff(t *testing.T) {
	read, written := [][]byte{[]byte("read")}, [][]byte{[]byte("written")}
	b := Batch{Nodes: &topology.Map{Kind: topology.Ring}}
	b.NoteDelayable(written, false)
	assert.False(t, b.MustWait(written, false))

	b.Nodes.Kind = topology.Cluster
	b.NoteDelayable(read, true)
	b.NoteDelayable(written, false)
	assert.False(t, b.MustWait(read, true))
	assert.True(t, b.MustWait(read, false))
	assert.True(t, b.MustWait(written, true))
}
