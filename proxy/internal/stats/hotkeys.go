package stats

import (
	"cmp"
	"slices"
)

const (
	// MaxHotKeys is the number of keys that are followed.
	MaxHotKeys = 256
	// maxKeyBytes is the most of a key that is kept.
	maxKeyBytes = 1024
)

// HotKey is a key and an estimate of the recent commands that named it.
type HotKey struct {
	Key   string
	Uses  uint64
	carry uint64 // what it inherited from the key whose place it took
}

// hotKeys finds the most used keys in bounded memory, by the Space-Saving algorithm.
type hotKeys struct {
	keys  []HotKey
	index map[string]int
}

func (h *hotKeys) add(key []byte, uses int) {
	if len(key) <= maxKeyBytes {
		i := h.place(key)
		h.keys[i].Uses += uint64(uses)
	}
}

func (h *hotKeys) place(key []byte) int {
	if i, ok := h.index[string(key)]; ok {
		return i
	}
	if h.index == nil {
		h.index = map[string]int{}
	}
	i := len(h.keys)
	if i < MaxHotKeys {
		h.keys = append(h.keys, HotKey{})
	} else {
		i = 0
		for j := range h.keys {
			if h.keys[j].Uses < h.keys[i].Uses {
				i = j
			}
		}
		delete(h.index, h.keys[i].Key)
	}
	h.keys[i].Key, h.keys[i].carry = string(key), h.keys[i].Uses
	h.index[h.keys[i].Key] = i
	return i
}

func (h *hotKeys) halve() {
	for i := range h.keys {
		h.keys[i].Uses /= 2
		h.keys[i].carry /= 2
	}
}

// top returns the keys, hottest first.
func (h *hotKeys) top() []HotKey {
	var top []HotKey
	for _, k := range h.keys {
		if k.Uses > k.carry {
			top = append(top, HotKey{Key: k.Key, Uses: k.Uses - k.carry})
		}
	}
	slices.SortFunc(top, func(a, b HotKey) int { return cmp.Or(cmp.Compare(b.Uses, a.Uses), cmp.Compare(a.Key, b.Key)) })
	return top
}
