package writes

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/internal/access"
	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/settings"
)

var (
	key     = []byte("key")
	justKey = [][]byte{key}
)

func newKeeper(t *testing.T) *Keeper {
	entries, err := cache.New(settings.Only(settings.Changeable{Size: 10, MaxMemory: 1 << 20}))
	require.NoError(t, err)
	return &Keeper{Cache: entries, Identities: new(access.Identities)}
}

// beginFill returns the function that finishes a fill of key, and reports whether key is then cached.
func beginFill(k *Keeper) (finish func() bool) {
	source := cache.Trusted(nil)
	choose := func([]byte, bool) *cache.Source { return source }
	fill, _ := k.Cache.Begin(&cache.Query{Key: key}, choose, new(cache.Trip), clock.Now()+1, cache.JoinNone)
	return func() bool {
		if fill != nil {
			k.Cache.Finish(fill, resp.OK, time.Hour, clock.Now())
		}
		return cached(k)
	}
}

func fills(k *Keeper) bool { return beginFill(k)() }

func cached(k *Keeper) bool {
	_, ok := k.Cache.Lookup(&cache.Query{Key: key}, clock.Now())
	return ok
}

func TestAKeyStaysOutOfTheCacheUntilItsLastWriteIsSettled(t *testing.T) {
	k := newKeeper(t)
	require.True(t, fills(k))
	var first, second Pending
	k.Begin(&first, command.NamedKeys, justKey, nil)
	k.Begin(&second, command.NamedKeys, justKey, nil)
	assert.False(t, cached(k))
	k.Settle(&first)
	k.Settle(&first) // it has nothing left to release
	assert.False(t, fills(k))
	k.Settle(&second)
	assert.True(t, fills(k))
}

func TestAFillThatBeganBeforeAWriteIsNotStoredAfterIt(t *testing.T) {
	k := newKeeper(t)
	finish := beginFill(k)
	var p Pending
	k.Begin(&p, command.NamedKeys, justKey, nil)
	k.Settle(&p)
	assert.False(t, finish())
}

func TestAWriteToEverythingEmptiesTheCacheOnlyIfItRan(t *testing.T) {
	k := newKeeper(t)
	require.True(t, fills(k))
	var p Pending
	k.Begin(&p, command.Everything, nil, nil)
	k.Begin(&p, command.Everything, nil, nil)
	k.Settle(&p)
	assert.True(t, cached(k))

	k.Begin(&p, command.Everything, nil, nil)
	p.Ran(command.Everything, new(backend.Node))
	k.Settle(&p)
	assert.False(t, cached(k))
	assert.True(t, fills(k))
}

func TestTheLongestPauseHolds(t *testing.T) {
	var k Keeper
	assert.False(t, k.Paused(clock.Now()))
	k.Pause(math.MaxInt64)
	k.Pause(1)
	assert.True(t, k.Paused(clock.Now()+time.Hour))
	k.Unpause()
	assert.False(t, k.Paused(clock.Now()))
}
