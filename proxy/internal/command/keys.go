package command

import (
	"bytes"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// keySpec is one run of keys among the arguments, in the terms of Redis's key specifications.
type keySpec struct {
	begin   int    // where the run, or the search for keyword, begins
	keyword string // if set, the run begins after it
	step    int

	counted        bool // the run says how many keys it has
	countAt, first int  // where, and where they start, from its beginning

	last  int // otherwise its last key: from its beginning, or if negative from the end
	limit int // with a negative last: only this fraction of the rest are keys
}

// Keys appends the keys that a command names.
func (s *Spec) Keys(keys, args [][]byte) [][]byte {
	if s.findKey != nil {
		return s.findKey(keys, args)
	}
	for i := range s.keys {
		k := &s.keys[i]
		first, last := k.span(args)
		for at := first; at <= last && at < len(args); at += k.step {
			keys = append(keys, args[at])
		}
	}
	return keys
}

func (k *keySpec) span(args [][]byte) (first, last int) {
	first = k.begin
	if k.keyword != "" {
		for first < len(args) && !resp.Is(args[first], k.keyword) {
			first++
		}
		first++
	}
	switch {
	case k.counted:
		if first+k.countAt >= len(args) {
			return 1, 0
		}
		n, ok := resp.ParseInt(args[first+k.countAt])
		if !ok || n < 0 || n > int64(len(args)) {
			return 1, 0
		}
		return first + k.first, first + k.first + (int(n)-1)*k.step
	case k.last >= 0:
		return first, first + k.last
	case k.limit > 1:
		return first, first + (len(args)-first)/k.limit + k.last
	}
	return first, len(args) + k.last
}

// parseKeys reports whether the description that it found covers every key.
func (s *Spec) parseKeys(fields [][]byte, movable bool) (complete bool) {
	specs := resp.Elements(fields[fieldKeySpecs])
	if !movable || len(specs) == 0 {
		first, last := int(resp.Int(fields[fieldFirstKey])), int(resp.Int(fields[fieldLastKey]))
		if last >= 0 {
			last -= first
		}
		if first > 0 {
			s.keys = []keySpec{{begin: first, last: last, step: max(1, int(resp.Int(fields[fieldKeyStep])))}}
		}
		if old, ok := movableBefore7[s.Name]; ok {
			s.keys = old
			return true
		}
		return !movable
	}
	complete = true
	for _, frame := range specs {
		k, ok := parseKeySpec(frame)
		if ok {
			s.keys = append(s.keys, k)
		}
		complete = complete && ok && !words(resp.Field(frame, "flags"))["incomplete"]
	}
	return complete
}

func parseKeySpec(frame []byte) (k keySpec, ok bool) {
	number := func(spec []byte, name string) int { return int(resp.Int(resp.Field(spec, name))) }
	search := resp.Field(resp.Field(frame, "begin_search"), "spec")
	keys := resp.Field(resp.Field(frame, "find_keys"), "spec")
	k = keySpec{
		begin:   number(search, "index") + number(search, "startfrom"),
		keyword: string(resp.Text(resp.Field(search, "keyword"))),
		step:    number(keys, "keystep"),
		counted: resp.Field(keys, "keynumidx") != nil,
		countAt: number(keys, "keynumidx"),
		first:   number(keys, "firstkey"),
		last:    number(keys, "lastkey"),
		limit:   number(keys, "limit"),
	}
	return k, k.begin > 0 && k.step > 0 && k.countAt >= 0 && k.first >= 0
}

// movableBefore7 stands in for the key specifications that older versions of Redis lack, as does the built-in table.
var movableBefore7 = func() map[string][]keySpec {
	counted := func(at int) keySpec { return keySpec{begin: at, counted: true, first: 1, step: 1} }
	streams := func(at int) keySpec { return keySpec{begin: at, keyword: "streams", last: -1, limit: 2, step: 1} }
	store := []keySpec{{begin: 1, step: 1}, counted(2)}
	return map[string][]keySpec{
		"eval": {counted(2)}, "evalsha": {counted(2)},
		"eval_ro": {counted(2)}, "evalsha_ro": {counted(2)}, "fcall": {counted(2)}, "fcall_ro": {counted(2)},
		"lmpop": {counted(1)}, "zmpop": {counted(1)}, "blmpop": {counted(2)}, "bzmpop": {counted(2)},
		"sintercard": {counted(1)}, "zintercard": {counted(1)}, "msetex": {{begin: 1, counted: true, first: 1, step: 2}},
		"zunion": {counted(1)}, "zinter": {counted(1)}, "zdiff": {counted(1)},
		"zunionstore": store, "zinterstore": store, "zdiffstore": store,
		"xread": {streams(1)}, "xreadgroup": {streams(4)},
	}
}()

// sortKeys counts BY and GET patterns as keys, since what they match must be on the same node.
func sortKeys(keys, args [][]byte) [][]byte {
	keys = append(keys, args[1:min(2, len(args))]...)
	for i := 2; i+1 < len(args); i++ {
		switch option, value := args[i], args[i+1]; {
		case resp.Is(option, "store"):
			keys, i = append(keys, value), i+1
		case resp.Is(option, "by"), resp.Is(option, "get"):
			i++
			if bytes.IndexByte(value, '*') >= 0 {
				keys = append(keys, value)
			}
		}
	}
	return keys
}

// geoRadiusKeys finds every STORE, where Redis's specification finds the first and Redis uses the last.
func geoRadiusKeys(keys, args [][]byte) [][]byte {
	keys = append(keys, args[1:min(2, len(args))]...)
	for i := 5; i+1 < len(args); i++ {
		if resp.Is(args[i], "store") || resp.Is(args[i], "storedist") {
			keys, i = append(keys, args[i+1]), i+1
		}
	}
	return keys
}

func migrateKeys(keys, args [][]byte) [][]byte {
	for i := 6; i < len(args); i++ {
		switch {
		case resp.Is(args[i], "auth"):
			i++
		case resp.Is(args[i], "auth2"):
			i += 2
		case resp.Is(args[i], "keys"):
			return append(keys, args[i+1:]...)
		}
	}
	return append(keys, args[min(3, len(args)):min(4, len(args))]...)
}
