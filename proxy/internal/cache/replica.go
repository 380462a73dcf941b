package cache

// KeepUpWith comes before a client is shown what a node has said of key. The node is the replica with this
// number, or with 0 the primary. What came from any other replica may be older, so it goes, fills included.
func (c *Cache) KeepUpWith(key []byte, replica uint32) {
	lags := func(s *Source) bool { return s.Replica != 0 && s.Replica != replica }
	hash, s, mu := c.locate(key)
	mu.Lock()
	defer mu.Unlock()
	s.unlink(func(f *Fill) bool { return f.hash == hash && lags(f.source) })
	if it := c.items.Peek(key); it != nil && !it.Value.all(func(e *entry) bool { return !lags(e.source) }) {
		c.remove(hash, key, dropped)
	}
}
