package cache

import (
	"slices"

	"github.com/nearcache/nearcache/lru"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/glob"
	"github.com/nearcache/nearcache/proxy/internal/payoff"
	"github.com/nearcache/nearcache/proxy/internal/settings"
)

// A change of settings keeps every entry that it can, since an empty cache is hard on Redis.

// Apply puts settings in force for the entries and fills from before them. Calls must not overlap.
func (c *Cache) Apply(old, now *settings.Snapshot) {
	if old.Size != now.Size || old.Tracks() != now.Tracks() {
		c.renewJudge()
	}
	if old.TTL != now.TTL || old.ServeStale != now.ServeStale || old.Consistency != now.Consistency || old.Caches() != now.Caches() ||
		!slices.Equal(old.Rules, now.Rules) || !slices.Equal(old.Include, now.Include) || !slices.Equal(old.Exclude, now.Exclude) {
		c.rejudge(old, now)
	}
	if old.Size != now.Size || old.MaxMemory != now.MaxMemory {
		_ = c.items.Resize(max(now.Size, 1), now.MaxMemory) // both have been checked
	}
}

func (c *Cache) renewJudge() {
	var judge *payoff.Judge
	if now := c.Settings(); now.Tracks() && now.Size > smallCache {
		judge = payoff.NewJudge(now.Size)
	}
	c.judging.Store(judge)
}

func (c *Cache) judge() *payoff.Judge { return c.judging.Load() }

func (c *Cache) rejudge(old, now *settings.Snapshot) {
	affected := func(key []byte) bool { return !now.Admits(key) || old.PolicyOf(key) != now.PolicyOf(key) }
	c.revise(affected, func(key string, it *item) bool {
		was, is := old.PolicyOf([]byte(key)), now.PolicyOf([]byte(key))
		// Strict mode has no refills, and gives no time to what Redis may not report.
		fitsStrict := func(e *entry) bool { return !e.source.Ordered && e.limit() == forever }
		switch {
		case !now.Admits([]byte(key)), was.Tracked() != is.Tracked(), was.OutlastsWrites != is.OutlastsWrites:
			return false
		case was.Consistency == settings.Tracked && is.Consistency == settings.Strict && !it.all(fitsStrict):
			return false
		case was.TTL != is.TTL || was.ServeStale != is.ServeStale:
			c.set(key, c.withTTL(it, is.TTL))
		}
		return true
	})
	c.Sweep()
}

// withTTL returns a copy of an item, as it would be if its entries had been filled under another --ttl.
func (c *Cache) withTTL(it *item, ttl clock.Time) (renewed item) {
	it.all(func(old *entry) bool {
		e := old.clone()
		e.expires = expiry(e.begun, ttl, e.limit())
		if renewed.first.text == "" {
			renewed.first = e
		} else {
			renewed.add(hashOfText(e.variant&^maxTail, e.tail(), c.seed), e)
		}
		return true
	})
	return renewed
}

// FlushMatching drops the keys that match a glob pattern.
func (c *Cache) FlushMatching(pattern string) {
	c.revise(func(key []byte) bool { return glob.Match(pattern, key) }, func(string, *item) bool { return false })
}

// revise shows keep the item of each key that is affected, under the key's lock, and drops it unless that reports true.
// No fill that is under way is stored after it has begun.
func (c *Cache) revise(affected func(key []byte) bool, keep func(key string, it *item) bool) {
	raise(&c.revised, clock.Now())
	for i := range c.locks { // whoever has not seen that is done before the keys are listed
		c.locks[i].Lock()
		c.locks[i].Unlock() //nolint:staticcheck // it only waits
	}
	var keys []string
	c.items.SweepKeys(func(key string, _ *item) bool {
		if affected([]byte(key)) {
			keys = append(keys, key)
		}
		return false
	})
	for _, key := range keys {
		_, _, mu := c.locate([]byte(key))
		mu.Lock()
		if it := c.items.Peek([]byte(key)); it != nil && !keep(key, &it.Value) {
			c.items.Delete([]byte(key))
			c.removals[dropped].Add(1)
		}
		mu.Unlock()
	}
}

// outdates reports whether a fill or refill must not be stored.
func (c *Cache) outdates(source *Source, begun clock.Time) bool {
	return int64(begun) <= c.revised.Load() || c.voids(source, begun)
}

func (c *Cache) outlastsWrites(key []byte) bool {
	now := c.Settings()
	return len(now.Rules) > 0 && now.PolicyOf(key).OutlastsWrites
}

// ordersWrites reports whether a key may be refilled over a lane with this source.
func (c *Cache) ordersWrites(key []byte, lane *Source) bool {
	now := c.Settings()
	policy := now.PolicyOf(key)
	return policy.Consistency != settings.Strict && !policy.OutlastsWrites && policy.Tracked() == lane.Tracked() && now.Admits(key)
}

// newItems makes the shards of a cache that is off fit for when it is turned on.
func (c *Cache) newItems() (*lru.Cache[item], error) {
	now := c.Settings()
	size := now.Size
	if size == 0 {
		size = settings.Defaults().Size
	}
	causes := [...]cause{lru.OverSize: overSize, lru.OverBytes: overBytes, lru.Expired: expired}
	return lru.New[item](lru.Options{
		Size: size, MaxBytes: now.MaxMemory, Clock: clock.Now,
		OnRemove: func(why lru.Cause) { c.removals[causes[why]].Add(1) },
	})
}
