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

// curve returns the points from a quarter to eight times size.
func (r *reuse) curve(size int) []SizePoint {
	var points []SizePoint
	for _, quarters := range []int{1, 2, 4, 8, 16, 32} {
		if keys := size * quarters / 4; keys > 0 {
			ratio, _ := r.hitRatio(float64(keys))
			points = append(points, SizePoint{Size: keys, HitRatio: ratio})
		}
	}
	return points
}

// hitRatio follows the reads from age to age, as Kaplan and Meier do: one that was lost from sight counts
// for as long as it was seen. For a size that the traffic has yet to fill, the result is a lower bound.
// It also returns T, the age at which a cache of that size evicts.
func (r *reuse) hitRatio(size float64) (ratio, evictionAge float64) {
	var weight, samples [ageBuckets + 1]float64 // of those that reached each bucket
	for i := ageBuckets - 1; i >= 0; i-- {
		weight[i] = weight[i+1] + r[i].weights[reread] + r[i].weights[spoiled] + r[i].weights[unseen]
		samples[i] = samples[i+1] + r[i].samples
	}
	waiting, held, hits := 1.0, 0.0, 0.0
	i := 0
	for ; samples[i] >= fewestSamples && weight[i] > 0; i++ {
		seen := weight[i] - r[i].weights[unseen]/2
		gained, lost := waiting*r[i].weights[reread]/seen, waiting*r[i].weights[spoiled]/seen
		room := (waiting - (gained+lost)/2) * (bucketStart(i+1) - bucketStart(i))
		if held+room > size {
			return hits + gained*(size-held)/room, bucketStart(i)
		}
		waiting, held, hits = waiting-gained-lost, held+room, hits+gained
	}
	return hits, bucketStart(i)
}
