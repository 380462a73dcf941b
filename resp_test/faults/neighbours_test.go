package faults_test

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestABlockedPopOnManyKeysStopsNoFillOfOtherKeys(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	pop := []string{"BLPOP"}
	for i := range 10_000 {
		pop = append(pop, "{jobs}"+strconv.Itoa(i))
	}
	var writes, reads []string
	for i := range 200 {
		writes, reads = append(writes, "SET k"+strconv.Itoa(i)+" v"), append(reads, "GET k"+strconv.Itoa(i))
	}
	s.Direct.Pipeline(writes...)
	s.Proxy.Dial().Send(append(pop, "0")...)
	scene.UntilBlocked(t, s.Redis, 1)
	s.Client.Pipeline(reads...)
	s.Client.Pipeline(reads...)
	assert.Equal(t, len(reads), s.Proxy.Stat("hits"))
}

func TestAClientThatLeavesDuringABlockedPopIsNoErrorOfRedis(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	c := s.Proxy.Dial()
	c.Send("BLPOP", "jobs", "0")
	scene.UntilBlocked(t, s.Redis, 1)
	c.Close()
	scene.UntilBlocked(t, s.Redis, 0)
	s.Settle()
	assert.Zero(t, s.Proxy.Info().Sub("node0").Int(t, "errors"))
	assert.Equal(t, []testkit.Reply{testkit.Int(1), testkit.Int(1)}, s.Client.Pipeline("RPUSH jobs job", "LLEN jobs"))
}
