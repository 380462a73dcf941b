package freshness_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// The writer sets data and then flag, so whoever sees the new flag must see the new data after it.
func TestAPipelinesFirstReadIsNeverNewerThanItsSecond(t *testing.T) {
	t.Parallel()
	for _, mode := range scene.ConsistencyModes {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			s := scene.New(t, "--consistency", mode, "--pool-size", "2")
			s.Direct.Pipeline("SET flag old", "SET data old")
			readers := []*testkit.Client{s.DialWith("PING"), s.DialWith("PING")} // one on each lane
			gate := s.Relay.Hold(testkit.ToRedis, testkit.Sent("GET", "flag"))
			s.Client.Send("GET", "flag")
			gate.WaitCaught()
			for _, c := range readers {
				c.Write("GET flag\r\nGET data\r\n")
				s.Settle()
			}
			s.Direct.Pipeline("SET data new", "SET flag new")
			gate.Release()

			for _, c := range readers {
				assert.NotEqual(t, []string{"new", "old"}, []string{c.Read().Text(), c.Read().Text()})
			}
		})
	}
}

func TestAReadWithOthersBehindItJoinsAFillThatIsAheadOnItsLane(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.Pipeline("SET k v", "SET twice w")
	latecomer := s.DialWith("PING")
	gate := s.HoldFill(s.Client, "k")
	latecomer.Write("GET k\r\nGET twice\r\nGET twice\r\nGET last\r\n")
	testkit.Eventually(t, "Redis has the pipeline", func() bool { return s.Redis.Calls("get") > 1 })
	gate.Release()

	for _, want := range []testkit.Reply{testkit.Bulk("v"), testkit.Bulk("w"), testkit.Bulk("w"), testkit.Nil} {
		assert.Equal(t, want, latecomer.Read())
	}
	assert.Equal(t, 3, s.Redis.Calls("get"))
}
