package wire

import (
	"bytes"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func open(input string) (*Conn, *bytes.Buffer) {
	var out bytes.Buffer
	return New(struct {
		io.Reader
		io.Writer
	}{strings.NewReader(input), &out}), &out
}

func expect(t *testing.T, c *Conn, kind Kind, body string) {
	t.Helper()
	gotKind, gotBody, err := c.Receive()
	require.NoError(t, err)
	require.Equal(t, kind, gotKind)
	require.Equal(t, body, string(gotBody))
}

func TestAcknowledgements(t *testing.T) {
	c, out := open("noise$g#00$cut short$g#67-\x03$\x03#00")
	expect(t, c, Packet, "g")
	require.NoError(t, c.Send([]byte("OK")))
	expect(t, c, Interrupt, "")
	c.StopAcks()
	expect(t, c, Packet, "\x03")
	require.Equal(t, "-+$OK#9a$OK#9a", out.String())
}

func TestOversizedPacketIsNotKept(t *testing.T) {
	c, _ := open("$" + strings.Repeat("a", MaxPacket) + "#00$" + strings.Repeat("a", 8*MaxPacket) + "#00$g#67")
	expect(t, c, Packet, strings.Repeat("a", MaxPacket))
	expect(t, c, Oversized, "")
	require.Less(t, cap(c.body), 2*MaxPacket)
	expect(t, c, Packet, "g")
}

// expand undoes run-length encoding as the manual describes it.
func expand(encoded []byte) (body []byte) {
	for i := 0; i < len(encoded); i++ {
		if encoded[i] == '*' {
			i++
			body = append(body, bytes.Repeat(body[len(body)-1:], int(encoded[i])-29)...)
		} else {
			body = append(body, encoded[i])
		}
	}
	return body
}

func TestRunsOfEveryLength(t *testing.T) {
	for n := range 300 {
		body := "a" + strings.Repeat("0", n) + "b"
		encoded := appendRuns(nil, []byte(body))
		require.Regexp(t, "^[^#$\x00-\x1f\x7f]*$", string(encoded))
		require.Equal(t, body, string(expand(encoded)))
		require.Less(t, len(encoded), 20)
	}
}

func FuzzReceive(f *testing.F) {
	f.Add("+$qSupported#37-\x03$m0,1#zz$#00")
	f.Fuzz(func(t *testing.T, input string) {
		c, _ := open(input)
		for _, body, err := c.Receive(); err == nil; _, body, err = c.Receive() {
			require.Contains(t, input, string(body))
			require.False(t, bytes.ContainsAny(body, "$#"))
		}
	})
}
