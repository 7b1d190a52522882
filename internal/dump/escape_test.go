package dump

import (
	"encoding/json"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
)

func FuzzQuotedTextIsPrintableAndReadsBack(f *testing.F) {
	for b := range 256 {
		f.Add([]byte{'a', byte(b), '1'})
	}
	for _, text := range []string{"", "é世😀", "\u009b\u202e\u2028\ufeff\ufffd", "\U000e0001", "\xed\xa0\x80", "\xe4\xb8"} {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		asJSON, asC := appendQuoted(nil, text, true), appendQuoted(nil, text, false)
		all := string(asJSON) + string(asC) + printable(string(text))
		require.True(t, utf8.ValidString(all))
		require.False(t, strings.ContainsFunc(all, func(r rune) bool { return !strconv.IsPrint(r) }), "%q", all)
		var back string
		require.NoError(t, json.Unmarshal(asJSON, &back))
		if utf8.Valid(text) {
			require.Equal(t, string(text), back)
		}
	})
}

func TestIntegersSurviveDoubles(t *testing.T) {
	n := notation{json: true}
	for value, want := range map[int64]string{
		1<<53 - 1: "9007199254740991", 1 << 53: `"9007199254740992"`, 1 - 1<<53: "-9007199254740991", -1 << 53: `"-9007199254740992"`,
	} {
		require.Equal(t, want, string(n.integer(nil, uint64(value), true)))
	}
}

func TestAppendFixed(t *testing.T) {
	for n, want := range map[int64]string{0: "0.000", 7: "0.007", 123456: "123.456", -1500: "-1.500"} {
		require.Equal(t, want, string(appendFixed(nil, n, 1000)))
	}
}
