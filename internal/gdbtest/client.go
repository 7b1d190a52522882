package gdbtest

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/stretchr/testify/require"
)

// Client speaks the remote protocol without GDB, for tests that need thousands of rounds or
// packets that GDB does not send. It shares no code with the server, so that it can check it.
type Client struct {
	Conn net.Conn
	// Timeout bounds the wait for each packet.
	Timeout time.Duration
	// Features is the reply to qSupported.
	Features string
	// Notifications collects packets that start with %, and Console the text of O packets.
	Notifications []string
	Console       strings.Builder

	t  TB
	in *bufio.Reader
}

// Dial connects to a server, exchanges features and turns acknowledgements off.
func Dial(t TB, network, addr string) *Client {
	t.Helper()
	conn, err := net.DialTimeout(network, addr, DefaultTimeout)
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	c := &Client{Conn: conn, Timeout: DefaultTimeout, t: t, in: bufio.NewReader(conn)}
	c.OK("QStartNoAckMode")
	c.write("+")
	c.Features = c.Request("qSupported:swbreak+;hwbreak+;xmlRegisters=i386")
	return c
}

func (c *Client) write(text string) {
	c.t.Helper()
	_, err := c.Conn.Write([]byte(text))
	require.NoError(c.t, err)
}

// Send sends a packet, which must already be escaped.
func (c *Client) Send(packet string) {
	c.t.Helper()
	c.write(fmt.Sprintf("$%s#%02x", packet, checksum([]byte(packet))))
}

// Interrupt sends Ctrl-C.
func (c *Client) Interrupt() {
	c.t.Helper()
	c.write("\x03")
}

// Receive returns the next reply, expanded and unescaped.
func (c *Client) Receive() string {
	c.t.Helper()
	for {
		kind, packet := c.next()
		if kind == '%' {
			c.Notifications = append(c.Notifications, packet)
			continue
		}
		digits, console := strings.CutPrefix(packet, "O")
		text, err := hex.DecodeString(digits)
		if !console || err != nil {
			return packet
		}
		c.Console.Write(text)
	}
}

func (c *Client) next() (kind byte, packet string) {
	c.t.Helper()
	require.NoError(c.t, c.Conn.SetReadDeadline(time.Now().Add(c.Timeout)))
	raw, err := c.in.ReadBytes('#')
	require.NoError(c.t, err, "waiting for a packet")
	raw = bytes.TrimLeft(raw[:len(raw)-1], "+")
	require.NotEmpty(c.t, raw)
	digits, err := c.in.Peek(2)
	require.NoError(c.t, err)
	require.Equal(c.t, fmt.Sprintf("%02x", checksum(raw[1:])), string(digits), "checksum")
	_, _ = c.in.Discard(2)
	return raw[0], string(unescape(expand(raw[1:])))
}

func checksum(data []byte) (sum byte) {
	for _, b := range data {
		sum += b
	}
	return sum
}

// expand undoes run-length encoding.
func expand(data []byte) []byte {
	out := make([]byte, 0, len(data))
	for i := 0; i < len(data); i++ {
		if data[i] == '*' && i > 0 && i+1 < len(data) {
			i++
			out = append(out, bytes.Repeat(out[len(out)-1:], int(data[i])-29)...)
		} else {
			out = append(out, data[i])
		}
	}
	return out
}

func unescape(data []byte) []byte {
	out := data[:0]
	for i := 0; i < len(data); i++ {
		if data[i] == '}' && i+1 < len(data) {
			i++
			data[i] ^= 0x20
		}
		out = append(out, data[i])
	}
	return out
}

// Request sends a packet and returns the reply.
func (c *Client) Request(packet string) string {
	c.t.Helper()
	c.Send(packet)
	return c.Receive()
}

// OK sends a packet that must be answered with OK.
func (c *Client) OK(packet string) {
	c.t.Helper()
	require.Equal(c.t, "OK", c.Request(packet), "reply to %.200s", packet)
}
