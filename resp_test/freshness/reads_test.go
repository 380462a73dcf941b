package freshness_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func number(t *testing.T, reply testkit.Reply) int {
	t.Helper()
	n, err := strconv.Atoi(reply.Text())
	require.NoError(t, err)
	return n
}

func TestACachedTTLCountsDownLikeThatOfRedis(t *testing.T) {
	t.Parallel()
	const slack = 7 // milliseconds
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.OK("SET", "k", "v", "PX", "100600")
		s.Warm(s.Client, "PTTL", "k")
		s.Warm(s.Client, "TTL", "k")
		for range 3 {
			most := number(t, s.Direct.Do("PTTL", "k")) + slack
			pttl, pttlHit := s.Read(s.Client, "PTTL", "k")
			ttl, ttlHit := s.Read(s.Client, "TTL", "k")
			least := number(t, s.Direct.Do("PTTL", "k")) - slack
			assert.True(t, pttlHit && ttlHit)
			assert.True(t, least <= number(t, pttl) && number(t, pttl) <= most, "%d <= %q <= %d", least, pttl, most)
			assert.True(t, (least+500)/1000 <= number(t, ttl) && number(t, ttl) <= (most+500)/1000, "%q at %d ms", ttl, most)
			scene.SleepPast(time.Now().Add(60 * time.Millisecond))
		}

		s.Client.Do("PERSIST", "k")
		assert.Equal(t, testkit.Int(-1), s.Warm(s.Client, "TTL", "k"))
		s.Client.Do("PEXPIRE", "k", "9000000000000000")
		assert.InDelta(t, 9e12, number(t, s.Warm(s.Client, "TTL", "k")), 60)
		s.Client.Do("PEXPIRE", "k", "30")
		expired := time.Now().Add(30 * time.Millisecond)
		s.Client.Do("PTTL", "k")
		scene.SleepPast(expired)
		assert.Equal(t, testkit.Int(-2), s.Client.Do("PTTL", "k"))
	})
}

func TestATTLWhoseReplyWasLateIsNotKept(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("SET", "k", "v", "EX", "100")
	s.Client.Do("GET", "other")
	gate := s.Relay.Hold(testkit.FromRedis, testkit.Sent("PTTL", "k"))
	s.Client.Send("PTTL", "k")
	gate.WaitCaught()
	scene.SleepPast(time.Now().Add(20 * time.Millisecond))
	gate.Release()
	s.Client.Read()
	assert.False(t, s.Hits("PTTL", "k"))
}

// readsOfSeveralKeys has each with a change to the key KEY, which is each of theirs in turn.
var readsOfSeveralKeys = map[string]string{
	"EXISTS {k}s1 {k}s2 {k}s1": "DEL {k}sKEY", "SINTER {k}s1 {k}s2": "SREM {k}sKEY 2", "SINTERCARD 2 {k}s1 {k}s2": "SREM {k}sKEY 2",
	"SUNION {k}s1 {k}s2": "SADD {k}sKEY 9", "SDIFF {k}s1 {k}s2": "DEL {k}sKEY",
	"ZINTER 2 {k}z1 {k}z2 WITHSCORES": "ZINCRBY {k}zKEY 1 b", "ZINTERCARD 2 {k}z1 {k}z2": "ZREM {k}zKEY b",
	"ZUNION 2 {k}z1 {k}z2": "ZADD {k}zKEY 9 d", "ZDIFF 2 {k}z1 {k}z2": "DEL {k}zKEY", "LCS {k}a1 {k}a2": "SET {k}aKEY b",
}

var severalKeys = []string{
	"DEL {k}s1 {k}s2 {k}z1 {k}z2", "SADD {k}s1 1 2", "SADD {k}s2 2", "ZADD {k}z1 1 a 2 b", "ZADD {k}z2 2 b 3 c", "MSET {k}a1 abc {k}a2 bcd",
}

// requireSameElements compares replies whose order may not be defined.
func requireSameElements(t *testing.T, want, got testkit.Reply, about string) {
	t.Helper()
	if want != got {
		require.NotEmpty(t, want.Elements(), "%s: %q, not %q", about, want, got)
		require.ElementsMatch(t, want.Elements(), got.Elements(), about)
	}
}

func TestAChangeToAnyKeyEndsAReadOfSeveral(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--size", "1024")
	for line, change := range readsOfSeveralKeys {
		read := strings.Fields(line)
		if s.Direct.Do(read...).IsUnknown() {
			continue
		}
		for _, key := range []string{"1", "2"} {
			for _, writer := range []*testkit.Client{s.Client, s.Direct} {
				s.Client.Pipeline(severalKeys...)
				old := s.Warm(s.Client, read...)
				requireSameElements(t, s.Direct.Do(read...), old, line)
				writer.Pipeline(strings.ReplaceAll(change, "KEY", key))
				if writer == s.Direct {
					testkit.Eventually(t, line+" changes", func() bool { return s.Client.Do(read...) != old })
				}
				requireSameElements(t, s.Direct.Do(read...), s.Client.Do(read...), line)
				requireSameElements(t, s.Direct.Do(read...), s.Warm(s.Client, read...), line)
			}
		}
	}
}

func TestTheExpiryOfAnyKeyEndsAReadOfSeveral(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.OK("DEBUG", "SET-ACTIVE-EXPIRE", "0") // so that Redis reports nothing
		for _, key := range []string{"{k}a", "{k}b"} {
			var expired time.Time
			testkit.Eventually(t, "it hits before its key expires", func() bool {
				s.Client.Pipeline("MSET {k}a 1 {k}b 2", "PEXPIRE "+key+" 150")
				expired = time.Now().Add(150 * time.Millisecond)
				s.Client.Do("EXISTS", "{k}a", "{k}b")
				reply, hit := s.Read(s.Client, "EXISTS", "{k}a", "{k}b")
				return hit && reply == testkit.Int(2)
			})
			scene.SleepPast(expired)
			assert.Equal(t, testkit.Int(1), s.Client.Do("EXISTS", "{k}a", "{k}b"))
		}
	})
}

func TestTheRefillOfAHotKeyEndsAReadOfSeveralAndATTL(t *testing.T) {
	t.Parallel()
	s := hotScene(t)
	s.Direct.OK("SET", "{k}other", "v")
	for _, read := range []string{"EXISTS k {k}other", "EXISTS {k}other k", "TTL k"} {
		heat(t, s.Client, "SET k old", "GET k")
		s.Warm(s.Client, strings.Fields(read)...)
		refills := s.Proxy.Stat("refills")
		s.Client.Do("DEL", "k")
		assert.Equal(t, refills+1, s.Proxy.Stat("refills"))
		assert.Equal(t, s.Direct.Pipeline(read), s.Client.Pipeline(read))
	}
}

func TestASnapshotThatShowsAnUnsettledWriteLeavesNoOlderHit(t *testing.T) {
	t.Parallel()
	for _, lines := range [][]string{{"EXISTS {k}other k"}, inMulti("GET {k}other", "STRLEN k")} {
		s := hotScene(t)
		_, gate := holdOrderedWrite(s, "")
		s.Client.Pipeline(lines...)
		s.Client.Send("GET", "k")
		assert.Equal(t, testkit.Bulk("new"), scene.ReadDespite(gate, s.Client))
	}
}

func TestAReadOfSeveralKeysIsNotCachedIfOneIsExcluded(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--cache-exclude", "*secret")
	for _, lines := range [][]string{{"EXISTS {k}a {k}secret"}, {"EXISTS {k}secret {k}a"}, inMulti("GET {k}a", "GET {k}secret"), {"TTL secret"}} {
		for range 3 {
			s.Client.Pipeline(lines...)
		}
	}
	assert.Zero(t, s.Proxy.Stat("hits"))
}

func TestReadsOfSeveralKeysStopFillingIfOneChangesAfterEach(t *testing.T) {
	t.Parallel()
	// Without the judge, each read would cost two PTTLs. The clock adds some: a node's probe, and the
	// trial fill that each class of miss gets every second or two.
	const reads, perSecond = 300, 8
	for _, read := range []string{"SUNION {k}calm {k}busy", "SUNION {k}busy {k}calm"} {
		s, start := scene.New(t), time.Now()
		for i := range reads {
			s.Client.Do(strings.Fields(read)...)
			s.Client.Do("SADD", "{k}busy", strconv.Itoa(i%2))
		}
		assert.Less(t, s.Redis.Calls("pttl"), reads/3+perSecond*int(time.Since(start).Seconds()), read)
	}
}

func TestGETEXIsAReadOnlyWithoutOptions(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "GETEX k")
	s := scene.New(t)
	s.CacheOld("k")
	assert.Equal(t, testkit.Bulk("old"), s.Warm(s.Client, "GETEX", "k"))
	assert.True(t, s.Hits("GET", "k"))
	s.Warm(s.Client, "TTL", "k")
	for range 2 {
		assert.False(t, s.Hits("GETEX", "k", "EX", "100"))
	}
	assert.Positive(t, number(t, s.Client.Do("TTL", "k")))

	s.Client.OK("CLIENT", "PAUSE", "600000", "WRITE")
	paused := s.Proxy.Dial()
	paused.Send("GETEX", "absent")
	scene.UntilBlocked(t, s.Redis, 1)
	assert.Equal(t, testkit.Nil, s.Client.Do("GET", "absent"))
	s.Client.OK("CLIENT", "UNPAUSE")
	assert.Equal(t, testkit.Nil, paused.Read())
}

// requireEachHitsAndFollows checks reads against Redis in both protocols, after each of some writes from elsewhere.
func requireEachHitsAndFollows(t *testing.T, writes, reads []string) {
	t.Helper()
	for _, protocol := range []string{"2", "3"} {
		s := scene.New(t, "--size", "1024")
		s.Client.Do("HELLO", protocol)
		s.Direct.Do("HELLO", protocol)
		for _, write := range writes {
			require.False(t, s.Direct.Pipeline(write)[0].IsError(), write)
			for _, line := range reads {
				read := strings.Fields(line)
				want := s.Direct.Do(read...)
				require.False(t, want.IsError(), "%s: %s", line, want)
				scene.UntilReply(t, s.Client, want, read...)
				require.Equal(t, want, s.Warm(s.Client, read...), "%s after %s", line, write)
			}
		}
	}
}

func TestTheReadsOfVectorSetsAreCached(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "VRANGE v - +")
	requireEachHitsAndFollows(t,
		[]string{"VADD v VALUES 2 1 0 a", "VADD v VALUES 2 0 1 b CAS", `VSETATTR v a '{"n":1}'`, "VADD v VALUES 2 1 1 a", "VREM v b"},
		[]string{"VCARD v", "VDIM v", "VEMB v a", "VGETATTR v a", "VINFO v", "VISMEMBER v b", "VLINKS v a", "VRANGE v - +", "VSIM v ELE a WITHSCORES"})
}

func TestTheReadsOfArraysAreCached(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "ARLEN a")
	requireEachHitsAndFollows(t,
		[]string{"ARSET a 0 1 2", "ARINSERT a 3", "ARSEEK a 7", "ARDEL a 1", "ARRING a 4 5"},
		[]string{
			"ARCOUNT a", "ARGET a 1", "ARGETRANGE a 0 3", "ARGREP a 0 9 EXACT 2", "ARLASTITEMS a 2", "ARLEN a", "ARMGET a 0 1", "ARNEXT a",
			"AROP a 0 9 SUM", "ARSCAN a 0 9", "DIGEST absent",
		})
}

func TestAPipelineOfModuleCommandsTakesOneRoundTripOnASharedLane(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "VCARD v")
	s := scene.New(t)
	s.CacheOld("k")
	gate := s.Relay.Hold(testkit.FromRedis, testkit.Sent("VADD"))
	const pairs = 30
	var pipeline strings.Builder
	for i := range pairs {
		pipeline.WriteString("VADD v VALUES 2 1 " + strconv.Itoa(i) + " e" + strconv.Itoa(i) + "\r\nVRANDMEMBER v\r\n")
	}
	s.Client.Write(pipeline.String())
	testkit.Eventually(t, "Redis has run them all", func() bool { return s.Direct.Do("VCARD", "v") == testkit.Int(pairs) })
	gate.Release()
	for range 2 * pairs {
		require.False(t, s.Client.Read().IsError())
	}
	assert.Equal(t, pairs, s.Relay.Count(testkit.Lanes, "VRANDMEMBER"))
	assert.False(t, s.Hits("VRANDMEMBER", "v"))
}
