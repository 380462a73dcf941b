package faults_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestALeaseThatIsLongerThanTheTimeoutIsNotCutShort(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--redis-timeout", stallTimeout.String(), "--lease", "60s")
	s.CacheOld("k")
	s.Redis.Freeze()
	s.Proxy.WaitForLog("Redis is away")
	untilOthersFailAtOnce(t, s.Client)
	assert.Contains(t, s.Client.Do("GET", "uncached"), proxyErrorPrefix)
	assert.Equal(t, testkit.Bulk("old"), s.Client.Do("GET", "k"))
	s.Redis.Thaw()
}
