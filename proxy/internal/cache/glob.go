package cache

import (
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/glob"
)

func (c *Cache) wants(key []byte) bool {
	now := c.Settings()
	matches := func(pattern string) bool { return glob.Match(pattern, key) }
	return !slices.ContainsFunc(now.Exclude, matches) &&
		(len(now.Include) == 0 || slices.ContainsFunc(now.Include, matches))
}
