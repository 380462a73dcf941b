package settings

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/value"
)

// A field ties a Setting to its place in a Snapshot.
type field struct {
	set   func(string) error
	get   func() string
	clear func()
}

func into[T any](place *T, parse func(string) (T, error)) field {
	return field{
		set: func(s string) (err error) {
			*place, err = parse(s)
			return err
		},
		get:   func() string { return show(*place) },
		clear: func() {},
	}
}

func onto[T any](list *[]T, parse func(string) (T, error)) field {
	return field{
		set: func(s string) error {
			item, err := parse(s)
			*list = append(*list, item)
			return err
		},
		get:   func() string { return showList(*list) },
		clear: func() { *list = nil },
	}
}

func text(place *string) field { return into(place, parseText) }

func positive[T ~int | ~int64](parse func(string) (T, error)) func(string) (T, error) {
	return func(s string) (T, error) {
		n, err := parse(s)
		if err == nil && n == 0 {
			err = errors.New("must be above 0")
		}
		return n, err
	}
}

// show writes a value as Redis's CONFIG GET would, except that a time has its unit.
func show[T any](v T) string {
	switch v := any(v).(type) {
	case bool:
		return map[bool]string{true: "yes", false: "no"}[v]
	case time.Duration:
		return strings.Replace(strings.Replace(v.String(), "m0s", "m", 1), "h0m", "h", 1)
	case float64:
		return strconv.FormatFloat(v, 'f', -1, 64)
	case fs.FileMode:
		return strconv.FormatUint(uint64(v), 8)
	case slog.Level:
		return strings.ToLower(v.String())
	case Shard:
		return strings.TrimSpace(fmt.Sprintf("%s:%d %s", v.Addr, max(v.Weight, 1), v.Name))
	}
	return fmt.Sprint(v)
}

// showList turns to JSON if commas would be misread.
func showList[T any](list []T) string {
	var items []string
	for _, item := range list {
		items = append(items, show(item))
	}
	joined := strings.Join(items, ",")
	if slices.Equal(value.List(joined), items) {
		return joined
	}
	encoded, _ := json.Marshal(items) // strings cannot fail
	return string(encoded)
}
