package faults_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

const (
	soakClients    = 200
	soakSharedKeys = 20
)

// writeOutcome is what a client was told about a write.
type writeOutcome byte

const (
	writeRefused writeOutcome = iota
	writeUnknown
	writeAcknowledged
)

// outcomeOf takes any reply to a write. A closed connection leaves an empty one.
func outcomeOf(reply testkit.Reply) writeOutcome {
	switch {
	case reply == "" || strings.Contains(string(reply), unknownOutcome):
		return writeUnknown
	case reply.IsError():
		return writeRefused
	default:
		return writeAcknowledged
	}
}

// soakClient works in rounds, on keys of its own. Round n adds 1 to the client's counter n, so
// that every lost or doubled write shows by itself, and stores a value tagged with client and round.
type soakClient struct {
	t      *testing.T
	addr   string
	name   string
	random *rand.Rand
	// transacts makes it count inside MULTI, over a dedicated connection whose loss may close it.
	transacts bool

	conn              *testkit.Client
	counted, stored   []writeOutcome // by round
	lastStoredRound   int
	acknowledgedSoFar *atomic.Int64 // by all clients
}

func (s *soakClient) run(ctx context.Context) error {
	s.lastStoredRound = -1
	for ctx.Err() == nil {
		if s.conn == nil {
			var err error
			if s.conn, err = testkit.TryDial(s.t, s.addr); err != nil {
				return err
			}
		}
		if err := s.round(); err != nil {
			return fmt.Errorf("%s, round %d: %w", s.name, len(s.counted)-1, err)
		}
		if s.conn != nil && s.random.IntN(50) == 0 {
			// Leaves with replies on their way, which no one else may get.
			_ = s.conn.TryWrite(strings.Repeat(testkit.Encode("ECHO", "abandoned"), 10))
			s.hangUp()
		}
		time.Sleep(time.Duration(s.random.IntN(40)) * time.Millisecond)
	}
	s.hangUp()
	return nil
}

func (s *soakClient) hangUp() {
	if s.conn != nil {
		s.conn.Close()
		s.conn = nil
	}
}

// exchange returns one reply for each command. Those that never came are empty.
func (s *soakClient) exchange(commands ...string) ([]testkit.Reply, error) {
	replies := make([]testkit.Reply, len(commands))
	err := s.conn.TryWrite(strings.Join(commands, "\r\n") + "\r\n")
	for i := 0; i < len(replies) && err == nil; i++ {
		var reply testkit.Reply
		if reply, err = s.conn.TryRead(); err == nil {
			replies[i] = reply
		}
	}
	if err != nil {
		s.hangUp()
	}
	return replies, err
}

func (s *soakClient) round() error {
	round := len(s.counted)
	tag := s.name + "/" + strconv.Itoa(round)
	shared := "shared:" + strconv.Itoa(s.random.IntN(soakSharedKeys))
	count := fmt.Sprintf("HINCRBY counters:%s %d 1", s.name, round)
	commands, wantCount := []string{count}, testkit.Int(1)
	if s.transacts {
		commands, wantCount = []string{"MULTI", count, "EXEC"}, "*1\r\n:1\r\n"
	}
	commands = append(commands, "SET value:"+s.name+" "+tag, "GET value:"+s.name, "ECHO "+tag, "GET "+shared)

	replies, err := s.exchange(commands...)
	replies = replies[len(replies)-5:]
	s.counted, s.stored = append(s.counted, outcomeOf(replies[0])), append(s.stored, outcomeOf(replies[1]))
	if s.stored[round] == writeAcknowledged {
		s.lastStoredRound = round
		s.acknowledgedSoFar.Add(1)
	}
	if err != nil && (!s.transacts || os.IsTimeout(err)) {
		return fmt.Errorf("lost its connection: %w", err)
	}

	for i, want := range []testkit.Reply{wantCount, testkit.OK, "", testkit.Bulk(tag), testkit.Bulk(shared)} {
		switch reply := replies[i]; {
		case reply == "" || isOutageError(reply) || s.transacts && i == 0 && reply.IsError():
		case want == "":
			if !s.mayBeStored(reply) {
				return fmt.Errorf("read %q after round %d was acknowledged", reply, s.lastStoredRound)
			}
		case reply != want:
			return fmt.Errorf("got %q in place of %q", reply, want)
		}
	}
	return nil
}

func isOutageError(reply testkit.Reply) bool {
	// A Cluster's node is down for two seconds after its start.
	return slices.ContainsFunc([]string{proxyErrorPrefix, "-LOADING ", "-CLUSTERDOWN "}, func(prefix string) bool {
		return strings.HasPrefix(string(reply), prefix)
	})
}

// mayBeStored reports whether a value is that of the last acknowledged write, or of one that may
// have run at any time since it was sent.
func (s *soakClient) mayBeStored(value testkit.Reply) bool {
	if value == testkit.Nil {
		return s.lastStoredRound < 0
	}
	number, own := strings.CutPrefix(value.Text(), s.name+"/")
	round, err := strconv.Atoi(number)
	return own && err == nil && round < len(s.stored) && (round == s.lastStoredRound || s.stored[round] == writeUnknown)
}

// audit compares what the client was told with what Redis holds, and counts the outcomes.
func (s *soakClient) audit(direct *testkit.Client, outcomes map[writeOutcome]int) {
	counters := map[string]string{}
	for pair := range slices.Chunk(direct.Do("HGETALL", "counters:"+s.name).Texts(), 2) {
		counters[pair[0]] = pair[1]
	}
	allowed := map[writeOutcome][]string{writeRefused: {""}, writeUnknown: {"", "1"}, writeAcknowledged: {"1"}}
	for round, outcome := range s.counted {
		require.Contains(s.t, allowed[outcome], counters[strconv.Itoa(round)], "the counter of %s, round %d", s.name, round)
		outcomes[outcome]++
	}
	value := direct.Do("GET", "value:"+s.name)
	assert.True(s.t, s.mayBeStored(value), "%s ends with %q, but round %d was acknowledged", s.name, value, s.lastStoredRound)
}

func TestSoakFaultsLoseDoubleAndCrossNothing(t *testing.T) {
	testkit.Slow(t)
	duration := testkit.Soak(t, 4*time.Second)
	redis := testkit.StartRedis(t, "--appendonly", "yes", "--appendfsync", "always", "--auto-aof-rewrite-percentage", "0")
	for i := range soakSharedKeys {
		key := "shared:" + strconv.Itoa(i)
		redis.Do("SET", key, key)
	}
	proxy := testkit.StartMeasuredProxy(t, redis.Addr)
	proxy.WaitTracking("on")
	testkit.WaitAsleep(t, proxy.Pid())
	goroutinesAtStart := proxy.Stat("goroutines")

	var acknowledged atomic.Int64
	var running sync.WaitGroup
	ctx, stop := context.WithCancel(t.Context())
	defer running.Wait()
	defer stop()
	clients := make([]*soakClient, soakClients)
	for i := range clients {
		clients[i] = &soakClient{
			t: t, addr: proxy.Addr, name: "client" + strconv.Itoa(i), random: rand.New(rand.NewPCG(5, uint64(i))),
			transacts: i%10 == 0, acknowledgedSoFar: &acknowledged,
		}
		running.Go(func() { assert.NoError(t, clients[i].run(ctx)) })
	}
	awaitProgress := func() {
		goal := acknowledged.Load() + 3*soakClients
		testkit.Eventually(t, "writes are acknowledged again", func() bool { return acknowledged.Load() >= goal || t.Failed() })
	}
	faults := []func(){
		func() { redis.Do("CLIENT", "KILL", "TYPE", "normal") },
		func() { redis.Kill(); redis.Start() },
		func() {
			// The pause makes sure that writes are on their way when the connections go.
			admin := redis.Dial()
			defer admin.Close()
			admin.Pipeline("DEBUG SLEEP 0.1", "CLIENT KILL TYPE normal")
		},
		redis.Restart,
	}
	runFaults := func(period time.Duration) {
		for end := time.Now().Add(period); time.Now().Before(end) && !t.Failed(); {
			for _, fault := range faults {
				awaitProgress()
				fault()
			}
		}
		awaitProgress()
	}

	runFaults(duration / 4)
	early := proxy.Memory()
	runFaults(duration * 3 / 4)
	late := proxy.Memory()
	stop()
	running.Wait()

	outcomes, direct := map[writeOutcome]int{}, redis.Dial()
	for _, client := range clients {
		client.audit(direct, outcomes)
	}
	t.Logf("%d increments acknowledged, %d unknown, %d refused; %d hits; live heap from %d to %d KB", outcomes[writeAcknowledged],
		outcomes[writeUnknown], outcomes[writeRefused], proxy.Stat("hits"), early.Live>>10, late.Live>>10)
	assert.NotZero(t, outcomes[writeUnknown], "no fault met a write on its way")
	assert.NotZero(t, proxy.Stat("hits"))
	assert.Less(t, late.Live-early.Live, 8*testkit.MB)
	// Lanes that are kept have goroutines. With those closed, the proxy must be as it was at the start.
	redis.Do("CLIENT", "KILL", "TYPE", "normal")
	proxy.WaitTracking("on")
	testkit.Eventually(t, "the goroutines have ended", func() bool {
		return proxy.Stat("goroutines") <= goroutinesAtStart
	})
}
