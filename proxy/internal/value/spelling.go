package value

import (
	"cmp"
	"slices"
)

// Nearest returns the known word that is most like the typed one, and whether it is near enough to be what was meant.
func Nearest(typed string, known []string) (word string, near bool) {
	word = slices.MinFunc(known, func(a, b string) int { return cmp.Compare(distance(typed, a), distance(typed, b)) })
	return word, distance(typed, word) <= len(typed)/3
}

// distance counts the letters that must be added or removed to turn a into b. Replacing a letter
// counts as two, which makes REDIS_PASSWORD nearer to REDIS_PASSWORD_FILE than to REDIS_PORT.
func distance(a, b string) int {
	common := make([]int, len(b)+1) // the longest common subsequence of a[:i] and each b[:j]
	for i := range len(a) {
		diagonal := 0
		for j := range len(b) {
			above := common[j+1]
			if a[i] == b[j] {
				common[j+1] = diagonal + 1
			} else {
				common[j+1] = max(above, common[j])
			}
			diagonal = above
		}
	}
	return len(a) + len(b) - 2*common[len(b)]
}
