package value

import (
	"errors"
	"strconv"
	"strings"
)

// Share reads a part of a whole, such as 0.001, 1e-3 or 0.1%.
func Share(s string) (float64, error) {
	text, isPercent := strings.CutSuffix(s, "%")
	text = Trim(text)
	if isPercent {
		text += "e-2" // dividing would make 0.07% 0.0007000000000000001
	}
	share, err := strconv.ParseFloat(text, 64)
	switch {
	case err != nil && decimalComma.MatchString(strings.TrimSuffix(text, "e-2")):
		return 0, errors.New("a fraction takes a point, not a comma")
	case err != nil || !(share >= 0 && share <= 1):
		return 0, errors.New("not a share from 0 to 1")
	}
	return share, nil
}
