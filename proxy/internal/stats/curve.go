package stats

import "math"

// reuse is a histogram of what followed the sampled reads, by age: the number of reads, of any key, that
// came in between. It gives the hit ratio of an LRU of any size.
//
// An LRU keeps a key until it has gone unread for some age T. So a read leads to a hit if the next one
// comes before T, and it takes up room until that read, a change or T. The mean of that time is the number
// of keys held, which ties T to the size. This is the "average eviction time" model of Hu et al. (USENIX ATC 2016).
// It samples reads and not keys, so that one very hot key cannot skew it.
type reuse [ageBuckets]struct {
	weights [outcomes]float64
	samples float64
}

// outcome is how the time after a read ended.
type outcome uint8

const (
	reread  outcome = iota // by a read that a large enough cache would have answered
	spoiled                // by a change or an expiry
	unseen                 // it had not ended when we stopped looking
	outcomes
)

const (
	bucketsPerDoubling = 8
	ageBuckets         = 40 * bucketsPerDoubling
	// fewestSamples must have reached an age for anything to be said of it.
	fewestSamples = 16
)

func bucketStart(bucket int) float64 { return math.Exp2(float64(bucket)/bucketsPerDoubling) - 1 }

func (r *reuse) add(age float64, how outcome, weight float64) {
	bucket := &r[min(int(math.Log2(1+max(age, 0))*bucketsPerDoubling), ageBuckets-1)]
	bucket.weights[how] += weight
	bucket.samples++
}

func (r *reuse) halve() {
	for i := range r {
		r[i].samples /= 2
		for how := range r[i].weights {
			r[i].weights[how] /= 2
		}
	}
}

// SizePoint is the hit ratio to expect of a cache of so many keys.
type SizePoint struct {
	Size     int     `json:"size"`
	HitRatio float64 `json:"hitRatio"`
}

// lives has two histograms, since a key may be read in several ways at once, as a hash is by its fields. Each of
// those reads gains from the room that the key takes only once.
type lives struct {
	keys  reuse // up to the key's next read of any kind, which gives T
	reads reuse // past the other reads that follow at once, which gives the hits
}

// curve returns the points from a quarter to eight times size.
func (l *lives) curve(size int) []SizePoint {
	var points []SizePoint
	for _, quarters := range []int{1, 2, 4, 8, 16, 32} {
		if keys := size * quarters / 4; keys > 0 {
			points = append(points, SizePoint{Size: keys, HitRatio: l.reads.hitRatio(l.keys.evictsAt(float64(keys)))})
		}
	}
	return points
}

// step is what becomes of the reads in one bucket, as shares of all reads.
type step struct{ waiting, gained, lost float64 }

// steps follows the reads from age to age, as Kaplan and Meier do: one that was lost from sight counts
// for as long as it was seen. It ends where the samples do.
func (r *reuse) steps(yield func(bucket int, s step) bool) {
	var weight, samples [ageBuckets + 1]float64 // of those that reached each bucket
	for i := ageBuckets - 1; i >= 0; i-- {
		weight[i] = weight[i+1] + r[i].weights[reread] + r[i].weights[spoiled] + r[i].weights[unseen]
		samples[i] = samples[i+1] + r[i].samples
	}
	waiting := 1.0
	for i := 0; samples[i] >= fewestSamples && weight[i] > 0; i++ {
		seen := weight[i] - r[i].weights[unseen]/2
		s := step{waiting, waiting * r[i].weights[reread] / seen, waiting * r[i].weights[spoiled] / seen}
		if !yield(i, s) {
			return
		}
		waiting -= s.gained + s.lost
	}
}

// evictsAt returns T for a cache of that size, in buckets. For a size that the traffic has yet to fill, it is a lower bound.
func (r *reuse) evictsAt(size float64) (buckets float64) {
	for i, s := range r.steps {
		room := (s.waiting - (s.gained+s.lost)/2) * (bucketStart(i+1) - bucketStart(i))
		if room > size {
			return buckets + size/room
		}
		size -= room
		buckets++
	}
	return buckets
}

// hitRatio returns the share of the reads that come again before T.
func (r *reuse) hitRatio(buckets float64) (hits float64) {
	for i, s := range r.steps {
		hits += s.gained * min(max(buckets-float64(i), 0), 1)
	}
	return hits
}
