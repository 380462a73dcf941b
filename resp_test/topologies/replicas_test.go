package topologies_test

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// fillKeys sets key:0 and the following keys to their numbers, and returns a GET for each.
func fillKeys(c *testkit.Client, count int) (gets []string) {
	var sets []string
	for i := range count {
		sets, gets = append(sets, fmt.Sprintf("SET key:%d %d", i, i)), append(gets, fmt.Sprintf("GET key:%d", i))
	}
	c.Pipeline(sets...)
	return gets
}

func requireNumbers(t *testing.T, c *testkit.Client, gets []string) {
	t.Helper()
	for i, reply := range c.Pipeline(gets...) {
		require.Equal(t, testkit.Bulk(strconv.Itoa(i)), reply)
	}
}

func TestReplicasTakeMostOfAFlatLoad(t *testing.T) {
	t.Parallel()
	const keys = 5000
	s := scene.NewReplicated(t, 2)
	fillKeys(s.Client, keys)
	s.UntilServing(s.Client, s.Replicas...)

	rng := rand.New(rand.NewPCG(1, 0))
	for range 2000 {
		if key := "key:" + strconv.Itoa(rng.IntN(keys)); rng.IntN(20) == 0 {
			s.Client.OK("SET", key, "new")
		} else {
			require.False(t, s.Client.Do("GET", key).IsNil())
		}
	}
	primary, first, second := s.Primary.Calls("get"), s.Replicas[0].Calls("get"), s.Replicas[1].Calls("get")
	t.Logf("GETs at the primary: %d; at the replicas: %d and %d", primary, first, second)
	assert.LessOrEqual(t, primary, (primary+first+second)/5)
	assert.InDelta(t, 0.5, float64(first)/float64(first+second), 0.2)

	reads := 0
	for _, node := range append(s.Replicas, s.Primary) {
		reads += node.Calls("get") + node.Calls("dump")
	}
	report := s.Report(s.Replicas[0].Addr)
	share, err := strconv.ParseFloat(report["share"], 64)
	require.NoError(t, err)
	assert.InDelta(t, float64(first+s.Replicas[0].Calls("dump"))/float64(reads), share, 0.1)
	assert.Equal(t, s.Primary.Addr, report["primary"])
}

func TestOnlyPlainReadsOfKeysGoToReplicas(t *testing.T) {
	t.Parallel()
	s := scene.NewReplicated(t, 1, "--size", "0")
	c, replica := s.Client, s.Replicas[0]
	c.Pipeline("SET {k}a v", "SET {k}b v", "HSET {k}h f v")
	for _, read := range []string{"GET {k}a", "MGET {k}a {k}b", "HGETALL {k}h"} {
		assert.Equal(t, s.Primary.Do(strings.Fields(read)...), s.UntilServed(c, strings.Fields(read)...))
	}
	replica.Do("CONFIG", "RESETSTAT")

	for _, lines := range [][]string{
		{"SCAN 0"}, {"HSCAN {k}h 0"}, {"DBSIZE"}, {"TOUCH {k}a"}, {"OBJECT IDLETIME {k}a"}, {"EVAL return(1) 1 {k}a"},
		{"MULTI", "GET {k}a", "EXEC"}, {"WATCH {k}a", "GET {k}b", "UNWATCH"}, {"GET {k}a", "SET {k}other v"},
	} {
		s.UntilServing(c, replica)
		c.Pipeline(lines...)
	}
	for _, name := range []string{"scan", "hscan", "dbsize", "touch", "object", "object|idletime", "eval", "get"} {
		assert.Zero(t, replica.Calls(name), name)
	}

	strict := testkit.StartProxy(t, s.Primary.Addr, "--read-from", "replicas", "--consistency", "strict", "--size", "0")
	(&scene.Replicated{T: t, Proxy: strict}).UntilLeftOut(replica.Addr, "no")
	for c, end := strict.Dial(), time.Now().Add(200*time.Millisecond); time.Now().Before(end); time.Sleep(25 * time.Millisecond) {
		c.Do("GET", "{k}a")
	}
	assert.Zero(t, replica.Calls("get"))
}

func TestEveryAcknowledgedWriteIsSeenHoweverFarAReplicaLags(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"tracked", "ttl"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			s := scene.NewReplicated(t, 1, "--consistency", mode, "--lease", "10m")
			writer := s.Proxy.Dial()
			for _, write := range [][]string{
				{"SET k new"}, {"MULTI", "SET k new", "EXEC"}, {"EVAL return(redis.call('SET','k','new')) 0"}, {"FLUSHALL"},
			} {
				s.CacheFromReplica("k")
				release := s.Delay(s.Replicas[0])
				writer.Pipeline(write...)
				want := s.Primary.Do("GET", "k")
				require.NotEqual(t, want, s.Replicas[0].Do("GET", "k"))
				assert.Equal(t, want, s.Client.Do("GET", "k"), "after %q", write)
				release()
			}

			s.CacheFromReplica("k")
			s.Delay(s.Replicas[0])
			assert.Equal(t, []testkit.Reply{testkit.Bulk("old"), testkit.OK, testkit.Bulk("new"), testkit.Int(3)},
				s.Client.Pipeline("GET k", "SET k new", "GET k", "STRLEN k"))
		})
	}
}

func TestAScriptsWriteIsSeenWithoutACache(t *testing.T) {
	t.Parallel()
	s := scene.NewReplicated(t, 1, "--size", "0", "--lease", "10m")
	s.Client.OK("SET", "k", "old")
	s.UntilServed(s.Client, "GET", "k")
	s.Delay(s.Replicas[0])
	s.Client.OK("EVAL", "return redis.call('SET', 'k', 'new')", "0")
	assert.Equal(t, testkit.Bulk("new"), s.Client.Do("GET", "k"))
}

func TestARuleMakesAKeyStrictWhateverCameFromAReplica(t *testing.T) {
	t.Parallel()
	s := scene.NewReplicated(t, 1, "--lease", "10m")
	s.CacheFromReplica("k")
	s.Client.OK("NEARCACHE", "CONFIG", "SET", "cache-rule", "k consistency=strict")
	s.Delay(s.Replicas[0])
	s.Primary.Do("SET", "k", "new")
	assert.Equal(t, testkit.Bulk("new"), s.Client.Do("GET", "k"))
}

func TestWhatCameFromAReplicaIsServedStaleWhileThePrimaryIsAway(t *testing.T) {
	t.Parallel()
	const lease = time.Second
	s := scene.NewReplicated(t, 1, "--serve-stale", "10m", "--lease", lease.String())
	s.CacheFromReplica("k")
	s.Primary.Kill()
	scene.SleepPast(time.Now().Add(lease + lease/2))
	assert.Equal(t, testkit.Bulk("old"), s.Client.Do("GET", "k"))
	assert.Positive(t, s.Client.ProxyInfo().Int(t, "stale_hits"))
}

func TestAWriteFromElsewhereStaysSeenOnceItHasBeenSeen(t *testing.T) {
	t.Parallel()
	s := scene.NewReplicated(t, 1, "--lease", "10m")
	for _, steps := range [][]string{{"MULTI,GET k,EXEC"}, {"MULTI", "GET k", "EXEC"}, {"GET k,SET other v"}} {
		s.CacheFromReplica("k")
		release := s.Delay(s.Replicas[0])
		s.Primary.Do("SET", "k", "new")
		require.Equal(t, testkit.Bulk("old"), s.Client.Do("GET", "k"))

		other, shown := s.Proxy.Dial(), ""
		other.Do("HELLO", "3") // it has no entry
		for _, step := range steps {
			shown += fmt.Sprint(other.Pipeline(strings.Split(step, ",")...))
		}
		require.Contains(t, shown, "new")
		assert.Equal(t, testkit.Bulk("new"), s.Client.Do("GET", "k"), "after %q", steps)
		release()
	}
}

func TestAReplicaReportsTheChangeOfWhatWasCachedFromIt(t *testing.T) {
	t.Parallel()
	s := scene.NewReplicated(t, 1, "--lease", "10m", "--ttl", "10m")
	s.CacheFromReplica("k")
	s.Primary.Do("SET", "k", "new")
	scene.UntilReply(t, s.Client, testkit.Bulk("new"), "GET", "k")
}

func TestALaggingReplicaIsLeftOutAfterTheLease(t *testing.T) {
	t.Parallel()
	const lease = 500 * time.Millisecond
	s := scene.NewReplicated(t, 1, "--lease", lease.String())
	replica := s.Replicas[0]
	s.CacheFromReplica("k")
	release := s.Delay(replica)
	s.Primary.Do("SET", "k", "new")
	scene.SleepPast(time.Now().Add(lease))
	assert.Equal(t, testkit.Bulk("new"), s.Client.Do("GET", "k"))
	s.UntilLeftOut(replica.Addr, "lagging")
	assert.GreaterOrEqual(t, s.Report(replica.Addr).Int(t, "lag_ms"), int(lease.Milliseconds()))

	release()
	s.UntilServing(s.Client, replica)
}

func TestAFrozenOrKilledReplicaCostsNoRead(t *testing.T) {
	t.Parallel()
	const lease = time.Second
	s := scene.NewReplicated(t, 2, "--size", "0", "--lease", lease.String(), "--redis-timeout", "1m")
	gets, victim := fillKeys(s.Client, 50), s.Replicas[0]
	s.UntilServing(s.Client, s.Replicas...)

	victim.Freeze()
	start := time.Now()
	requireNumbers(t, s.Client, gets)
	assert.Less(t, time.Since(start), lease+scene.OutageSlack)
	victim.Thaw()
	s.UntilServing(s.Client, s.Replicas...)

	victim.Kill()
	requireNumbers(t, s.Client, gets)
	s.UntilLeftOut(victim.Addr, "down")
	s.UntilServing(s.Client, s.Replicas[1])
}

func TestAReplicaIsLeftOutUntilItHasResynced(t *testing.T) {
	t.Parallel()
	testkit.OwnTopology(t)
	s := scene.NewReplicated(t, 1, "--size", "0")
	gets, replica := fillKeys(s.Client, 50), s.Replicas[0]
	s.UntilServing(s.Client, replica)

	s.Link(replica).Refuse(true)
	replica.Kill()
	replica.Start("--dbfilename", "none.rdb") // it answers from an empty database
	testkit.Eventually(t, "the replica is unlinked", func() bool {
		requireNumbers(t, s.Client, gets)
		return s.Report(replica.Addr)["left_out"] == "unlinked"
	})
	s.Link(replica).Refuse(false)
	s.UntilServing(s.Client, replica, s.AddReplica())
	requireNumbers(t, s.Client, gets)

	replica.Do("REPLICAOF", "NO", "ONE")
	s.UntilLeftOut(replica.Addr, "promoted")
}

func TestAReplicaServesOnlyUsersWhoseRightsAreThoseOnThePrimary(t *testing.T) {
	t.Parallel()
	s := scene.NewReplicated(t, 1, "--lease", "1s")
	replica, rules := s.Replicas[0], strings.Fields("ACL SETUSER app on >secret ~* +@all")
	s.Primary.Do(rules...)
	replica.Do(rules...)
	s.Client.OK("AUTH", "app", "secret")
	s.Client.OK("SELECT", testkit.DB(3))
	s.CacheFromReplica("k")

	s.Proxy.Dial().OK("ACL", "SETUSER", "app", "-get")
	assert.Contains(t, s.Client.Do("GET", "k"), "NOPERM")
	s.Proxy.WaitForLog("reads avoid a replica")
	assert.Contains(t, s.Client.Do("GET", "k"), "NOPERM")

	s.Primary.Do(rules...)
	s.CacheFromReplica("k")
	s.Primary.Do("ACL", "SETUSER", "app", "-get")
	scene.SleepPast(time.Now().Add(time.Second))
	assert.Contains(t, s.Client.Do("GET", "k"), "NOPERM")
}

func TestReadFromAndReplicaChangeWhileRunning(t *testing.T) {
	t.Parallel()
	s := scene.NewReplicated(t, 1)
	replica := s.Replicas[0]
	s.CacheFromReplica("k")

	s.Client.OK("NEARCACHE", "CONFIG", "SET", "read-from", "primary")
	assert.Empty(t, s.Report(replica.Addr))
	gets := s.Primary.Calls("get")
	assert.Equal(t, testkit.Bulk("old"), s.Client.Do("GET", "k"))
	assert.Equal(t, gets+1, s.Primary.Calls("get"))
	testkit.Eventually(t, "the proxy has left the replica", func() bool {
		return !strings.Contains(replica.Do("CLIENT", "LIST").Text(), "name=nearcache")
	})

	relay := testkit.StartRelay(t, replica.Addr)
	s.Client.OK("NEARCACHE", "CONFIG", "SET", "replica", relay.Addr)
	s.Client.OK("NEARCACHE", "CONFIG", "SET", "read-from", "replicas")
	s.UntilServing(s.Client, &testkit.Redis{Addr: relay.Addr})
	assert.Empty(t, s.Report(replica.Addr))
	assert.Contains(t, s.Client.Do("NEARCACHE", "CONFIG", "SET", "read-from", "both"), "primary or replicas")
}

func TestAKeyThatIsReadWithoutPauseMovesToAReplica(t *testing.T) {
	t.Parallel()
	s := scene.NewReplicated(t, 1, "--size", "0")
	s.Client.OK("SET", "k", "v")
	testkit.Eventually(t, "the replica has the key", func() bool {
		for range 200 {
			s.Client.Do("GET", "k")
		}
		return s.Replicas[0].Calls("get") >= 100
	})
}

func TestThePrimaryHearsOfTheKeysThatReplicasServe(t *testing.T) {
	t.Parallel()
	s := &scene.Replicated{T: t, Primary: testkit.StartRedis(t, "--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru")}
	s.AddReplica()
	s.StartProxy(s.Primary.Addr)
	testkit.Eventually(t, "the primary gets a TOUCH", func() bool { return s.Primary.Calls("touch") > 0 })
}

func TestAKeyThatHasMigratedIsNotTakenForAbsent(t *testing.T) {
	t.Parallel()
	cluster := testkit.StartCluster(t, 2)
	s := &scene.Replicated{T: t, Primary: cluster.Owner("{k}a")}
	s.Replicas = append(s.Replicas, cluster.AddReplica(s.Primary))
	for _, node := range cluster.Nodes {
		node.Do(strings.Fields(testkit.WithHello("ACL SETUSER proxy on >secret +ping +command +client +acl +cluster +info +readonly"))...)
	}
	s.StartProxy("redis://proxy:secret@"+s.Primary.Addr, "--size", "0")
	s.Client.OK("MSET", "{k}a", "1", "{k}b", "2")
	s.UntilServed(s.Client, "GET", "{k}a")

	target := cluster.Nodes[0]
	if target == s.Primary {
		target = cluster.Nodes[1]
	}
	cluster.BeginMove("{k}a", target).Migrate("{k}a")
	replica := s.Replicas[0].Dial()
	replica.OK("READONLY")
	testkit.Eventually(t, "the replica has lost the key", func() bool { return replica.Do("GET", "{k}a") != testkit.Bulk("1") })
	assert.Equal(t, testkit.Bulk("1"), s.Client.Do("GET", "{k}a"))

	s.Replicas[0].Do("ACL", "SETUSER", "proxy", "-readonly")
	s.UntilLeftOut(s.Replicas[0].Addr, "refused")
}

func TestAKeyDoesNotMoveToAReplicaThatIsBehindItsLastRead(t *testing.T) {
	t.Parallel()
	s := scene.NewReplicated(t, 2, "--size", "0", "--lease", "10m")
	gets := fillKeys(s.Client, 30)
	s.UntilServing(s.Client, s.Replicas...)
	ahead, behind := s.Replicas[0], s.Replicas[1]
	s.Delay(behind)
	direct := s.Primary.Dial()
	for i := range gets {
		direct.OK("SET", "key:"+strconv.Itoa(i), "new")
	}
	require.Equal(t, testkit.Int(1), direct.Do("WAIT", "1", "0"))

	before := s.Client.Pipeline(gets...)
	require.Contains(t, before, testkit.Bulk("new"))
	ahead.Kill()
	s.UntilLeftOut(ahead.Addr, "down")
	for i, reply := range s.Client.Pipeline(gets...) {
		if before[i] == testkit.Bulk("new") {
			assert.Equal(t, before[i], reply)
		}
	}
}
