// Package ketama places keys on a ring of servers exactly where twemproxy 0.5.0 on x86 does with
// "distribution: ketama" and "hash: fnv1a_64".
//
// Each server owns many points on a circle of 32-bit numbers, and a key belongs to the first point
// at or after its hash. Placement is stored data: a change here strands keys on the wrong server,
// so every oddity of twemproxy is kept, and testdata/placements.txt pins them.
package ketama

import (
	"bytes"
	"cmp"
	"crypto/md5"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"strconv"
	"strings"
)

const (
	pointsPerServer = 160 // at the average weight
	pointsPerDigest = md5.Size / 4
	maxDigestInput  = 272     // twemproxy cuts "name-number" off here
	memcachedPort   = "11211" // is left out of the name of an unnamed server
)

// Server is one member of a ring.
type Server struct {
	Addr   string // host:port, or the path of a Unix socket
	Weight int    // its share of the keys; 0 means 1
	Name   string // places it on the ring; empty means that Addr does
}

// Ring says which server owns a key. It never changes, and is safe for concurrent use.
type Ring struct {
	points  []uint32 // ascending
	owners  []int    // owners[i] is the index in addrs of the server at points[i]
	addrs   []string
	hashTag string
	// first is, for each value of a hash's top bits, the first point that can be the hash's own.
	// A binary search would mispredict a branch at each step, for every command.
	first [1 << indexBits]int32
}

const indexBits = 10

// New builds the ring of the servers, whose order does not affect placement.
// hashTag is the pair of bytes that enclose the hashed part of a key, or empty for none.
func New(servers []Server, hashTag string) (*Ring, error) {
	if len(hashTag) != 0 && len(hashTag) != 2 {
		return nil, fmt.Errorf("hash tag %q: not two characters; write {}, or nothing for none", hashTag)
	}
	names, total, err := check(servers)
	if err != nil {
		return nil, err
	}
	type point struct {
		at    uint32
		owner int
	}
	var points []point
	for owner, name := range names {
		for n := range digests(max(servers[owner].Weight, 1), total, len(servers)) {
			input := name + "-" + strconv.Itoa(n)
			sum := md5.Sum([]byte(input[:min(len(input), maxDigestInput)]))
			for part := range slices.Chunk(sum[:], 4) {
				points = append(points, point{binary.LittleEndian.Uint32(part), owner})
			}
		}
	}
	// Where two servers meet on one point, the first in twemproxy's order of names has it.
	slices.SortFunc(points, func(a, b point) int {
		if a.at != b.at {
			return cmp.Compare(a.at, b.at)
		}
		x, y := names[a.owner], names[b.owner]
		return cmp.Or(cmp.Compare(len(x), len(y)), cmp.Compare(x, y))
	})
	r := &Ring{hashTag: hashTag, points: make([]uint32, len(points)), owners: make([]int, len(points))}
	places := make([]int, len(servers))
	for i, s := range servers {
		if !slices.Contains(r.addrs, s.Addr) {
			r.addrs = append(r.addrs, s.Addr)
		}
		places[i] = slices.Index(r.addrs, s.Addr)
	}
	for i, p := range points {
		r.points[i], r.owners[i] = p.at, places[p.owner]
	}
	for top := range r.first {
		i, _ := slices.BinarySearch(r.points, uint32(top)<<(32-indexBits))
		r.first[top] = int32(i)
	}
	return r, nil
}

// check returns the name that places each server, and the sum of the weights.
func check(servers []Server) (names []string, total int, err error) {
	if len(servers) == 0 {
		return nil, 0, errors.New("the ring has no shard; give at least one host:port")
	}
	for i, s := range servers {
		host, port, err := net.SplitHostPort(s.Addr)
		if strings.HasPrefix(s.Addr, "/") {
			host, port, err = s.Addr, "", nil // twemproxy keeps the colon in the name
		}
		if err != nil {
			return nil, 0, fmt.Errorf("shard %q: not a host:port; write it like 10.0.0.5:6379", s.Addr)
		}
		if s.Weight < 0 || max(s.Weight, 1) > math.MaxInt32-total {
			return nil, 0, fmt.Errorf("shard %s: weight %d is out of range; weights are positive and add up to at most %d",
				s.Addr, s.Weight, math.MaxInt32)
		}
		if slices.ContainsFunc(servers[:i], func(other Server) bool { return other.Addr == s.Addr && other.Name == s.Name }) {
			return nil, 0, fmt.Errorf("shard %s: listed twice; list it once, with a higher weight for a larger share", s.Addr)
		}
		name := s.Name
		if name == "" {
			name = host // without brackets: twemproxy writes IPv6 addresses bare
			if port != memcachedPort {
				name += ":" + port
			}
		}
		if twin := slices.Index(names, name); twin >= 0 {
			return nil, 0, fmt.Errorf("shards %s and %s: both are named %q; give each a name of its own",
				servers[twin].Addr, s.Addr, name)
		}
		names = append(names, name)
		total += max(s.Weight, 1)
	}
	return names, total, nil
}

// digests is the number of MD5 sums whose parts are a server's points. Every step is rounded to
// 32 bits as twemproxy's is, which gives each of 25 equal servers 39 rather than 40.
func digests(weight, total, servers int) int {
	share := float32(float32(weight) / float32(total))
	points := float32(share * pointsPerServer)
	return int(float32(float32(points/pointsPerDigest) * float32(servers)))
}

// Addrs returns the addresses of the servers given to New, in their order. One that has several names comes once.
func (r *Ring) Addrs() []string { return r.addrs }

// Owner returns the index, in Addrs, of the server that holds key.
func (r *Ring) Owner(key []byte) int {
	h := hash(r.Hashed(key))
	i := int(r.first[h>>(32-indexBits)])
	for i < len(r.points) && r.points[i] < h {
		i++
	}
	if i == len(r.points) {
		i = 0
	}
	return r.owners[i]
}

// Hashed returns the part of key that places it: what stands between the first opening character of
// the hash tag and the next closing one, or all of key if that is missing or empty.
func (r *Ring) Hashed(key []byte) []byte {
	if r.hashTag == "" {
		return key
	}
	open := bytes.IndexByte(key, r.hashTag[0])
	if open < 0 {
		return key
	}
	rest := key[open+1:]
	if end := bytes.IndexByte(rest, r.hashTag[1]); end > 0 {
		return rest[:end]
	}
	return key
}

// hash is what twemproxy calls fnv1a_64. It is not hash/fnv's: it keeps only the low halves of the
// constants, takes bytes as signed, and is 0 for the empty key.
func hash(key []byte) uint32 {
	const offset, prime = 0x84222325, 0x1b3
	if len(key) == 0 {
		return 0
	}
	h := uint32(offset)
	for _, b := range key {
		h = (h ^ uint32(int8(b))) * prime
	}
	return h
}
