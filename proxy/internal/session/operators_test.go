package session

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/assert"
)

func words(line string) [][]byte { return bytes.Fields([]byte(line)) }

func TestAClientMustPassEveryFilter(t *testing.T) {
	client := clientFields{"id": "7", "addr": "10.0.0.1:5000", "user": "app", "flags": "Pt", "age": "60"}
	for line, want := range map[string]bool{
		"": true, "ID 7": true, "id 5 6 7": true, "ID 5 7 USER app": true, "ID 70": false,
		"TYPE PubSub": true, "TYPE normal": false, "TYPE replica": false,
		"USER app ADDR 10.0.0.1:5000": true, "USER app ADDR 10.0.0.1:500": false, "USER App": false,
		"NOT-ID 5 7": false, "NOT-USER x FLAGS tP IP 10.0.0.1": true, "FLAGS Px": false, "NOT-NEW x": false,
		"MAXAGE 59": true, "MAXAGE 61": false, "SKIPME no": true, "NEW-FILTER x": false,
	} {
		filter := parseClientFilter(words(line), false)
		assert.Equal(t, want, filter.matches(client), line)
	}
}

func TestSkipMeOverridesTheDefaultOfItsCommand(t *testing.T) {
	assert.True(t, parseClientFilter(words("USER app"), true).skipMe)
	assert.False(t, parseClientFilter(words("USER app SKIPME No"), true).skipMe)
	assert.True(t, parseClientFilter(words("skipme YES"), false).skipMe)
}

func TestAClientsLineHasTheFieldsOfRedisAndNoneOfItsValues(t *testing.T) {
	line := appendClientLine(nil, "id=3 name=lane qbuf=20 multi=-1 new=text\n", map[string]string{"id": "7", "name": "", "multi": "2", "resp": "3"})
	assert.Equal(t, "id=7 name= qbuf=0 multi=2 new=\n", string(line))
}

func TestOnlyANumberThatIsAnIDIsReplaced(t *testing.T) {
	assert.Equal(t, ":70\r\n", string(replaceID([]byte(":3\r\n"), 3, 70)))
	assert.Equal(t, ":-1\r\n", string(replaceID([]byte(":-1\r\n"), 3, 70)))
	assert.Equal(t, "%2\r\n$5\r\nproto\r\n:3\r\n$2\r\nid\r\n:70\r\n",
		string(replaceID([]byte("%2\r\n$5\r\nproto\r\n:3\r\n$2\r\nid\r\n:3\r\n"), 3, 70)))
}

func TestAPrefixNamedRedirectIsNoRedirect(t *testing.T) {
	assert.Equal(t, 0, redirectArg(words("CLIENT TRACKING ON PREFIX redirect BCAST")))
	assert.Equal(t, 6, redirectArg(words("CLIENT TRACKING ON PREFIX redirect REDIRECT 5")))
}
