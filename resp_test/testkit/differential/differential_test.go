package differential_test

import (
	"runtime"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/differential"
)

// verdict notes a failure in place of failing the test.
type verdict struct {
	testing.TB

	failed bool
}

func (*verdict) Errorf(string, ...any) {}
func (v *verdict) FailNow()            { v.failed = true; runtime.Goexit() }

func differs(t *testing.T, subjectArgs ...string) bool {
	t.Helper()
	reference := testkit.StartRedis(t, "--hz", "500")
	subject := testkit.StartRedis(t, append(subjectArgs, "--hz", "500")...)
	grammar := differential.Load(t, 1, "../../../testdata/commands.txt")
	v := &verdict{TB: t}
	var running sync.WaitGroup
	running.Go(func() {
		differential.Run(v, grammar, differential.Options{
			Reference: reference.Addr, Subject: subject.Addr, Rounds: 1000,
			Setup: "users", Greeting: "greeting", Pipelines: "everything", Rereads: "cached",
			Interleaved: "interleaved-with-state",
		})
	})
	running.Wait()
	return v.failed
}

func TestTwoRedisServersAgree(t *testing.T) {
	if !testkit.Before7() && !testkit.ServerIs("redis-7.0") {
		t.Skip("from 7.2 on, Redis drops its reply to a failed login within a pipeline, and only the reference is spared that")
	}
	assert.False(t, differs(t))
}

func TestAServerThatLacksOneCommandIsCaught(t *testing.T) {
	assert.True(t, differs(t, "--rename-command", "HLEN", ""))
}
