package operations_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestFlushTakesTheWordsForEverythingAsNoPattern(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	for _, word := range []string{"ASYNC", "sync", "all"} {
		s.CacheOld("item:" + word)
		s.Client.OK("NEARCACHE", "FLUSH", word)
		assert.Zero(t, s.Proxy.Stat("entries"), word)
	}
}
