package cli

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/nearcache/nearcache/proxy/cli/internal/textfile"
	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/proxy/internal/value"
)

const maxConfigFile = 1 << 20

var (
	// configLine is "name value" as in redis.conf. It also takes the name=value and name: value of other files.
	configLine = regexp.MustCompile(`^([\w-]+)(?:\s*=\s*|\s*:\s+|:$|\s+|$)(.*)$`)
	// wordProcessor undoes what one does to a line that is pasted through it.
	wordProcessor = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ", "“", `"`, "”", `"`, "‘", "'", "’", "'")
	quotedSecret  = regexp.MustCompile(`^("(?:[^"\\]|\\.)*"|'[^']*'|[^\s"']\S*)(?:\s+#.*)?$`)
)

// readConfigFile returns the file's values by the names of their settings. It checks every line,
// also one that a flag overrides.
func readConfigFile(path string) (map[string]source, error) {
	if !textfile.IsRegular(path) { // a pipe would be empty for --daemonize, SIGHUP and an upgrade
		return nil, fmt.Errorf("--config %q: the file is missing, or is not a plain file", path)
	}
	content, err := textfile.Read(path, maxConfigFile)
	if err != nil {
		return nil, fmt.Errorf("--config %q: %w", path, err)
	}
	if strings.ContainsRune(content, 0) {
		return nil, fmt.Errorf("--config %q: the file is not text; save it as UTF-8", path)
	}
	sources := map[string]source{}
	var errs []error
	for i, line := range strings.Split(wordProcessor.Replace(content), "\n") {
		line = value.Trim(line)
		if line == "" || line[0] == '#' {
			continue
		}
		place := fmt.Sprintf("%s, line %d", path, i+1)
		name, text, err := readConfigLine(line)
		if err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", place, err))
			continue
		}
		sources[name] = source{byFile, place + ": " + name, append(sources[name].texts, text)}
	}
	return sources, errors.Join(errs[:min(len(errs), 10)]...)
}

func readConfigLine(line string) (name, text string, err error) {
	m := configLine.FindStringSubmatch(line)
	if m == nil {
		return "", "", errors.New("not a name and a value; write a line as in: max-memory 1gb")
	}
	name, text = m[1], m[2]
	setting := new(settings.Snapshot).Find(strings.TrimPrefix(strings.ToUpper(name), ownPrefix))
	bare := value.Trim(value.Uncomment(" " + text))
	switch {
	case setting == nil && text == "": // a word alone may be a password
		return "", "", errors.New("not a setting; see nearcache --help")
	case setting == nil:
		return "", "", fmt.Errorf("%s: not a setting; %s", name, settings.Suggest(name, ""))
	case setting.Is(settings.Action) || setting.Name == "config":
		return "", "", fmt.Errorf("%s: cannot stand in the file; write --%s on the command line", name, setting.Name)
	case setting.Is(settings.Secret):
		m = quotedSecret.FindStringSubmatch(text)
		if m == nil {
			return "", "", fmt.Errorf("%s: needs one word, or a value in quotes", name)
		}
		text = unquote(m[1])
	case bare == "" && setting.Arg == "":
		text = "yes"
	case bare == "":
		return "", "", fmt.Errorf(`%s: needs a value; write "" for an empty one`, name)
	case hasOpenQuote(bare):
		return "", "", fmt.Errorf("%s: a quote is not closed", name)
	case !utf8.ValidString(bare) || slices.ContainsFunc([]rune(bare), func(r rune) bool { return unicode.Is(unicode.Cf, r) }):
		return "", "", fmt.Errorf("%s: the value has an invisible character, or is not UTF-8; type it again, and save the file as UTF-8", name)
	}
	_, err = setting.Take(text, setting.Name)
	return setting.Name, text, err
}

func hasOpenQuote(s string) bool {
	return (s[0] == '"' || s[0] == '\'') && strings.IndexByte(s[1:], s[0]) < 0
}

// unquote reads the escapes that redis.conf has between double quotes.
func unquote(s string) string {
	if plain, err := strconv.Unquote(s); err == nil && s[0] == '"' {
		return plain
	}
	if s[0] == '"' || s[0] == '\'' {
		return s[1 : len(s)-1]
	}
	return s
}
