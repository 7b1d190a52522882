package gdbtest

import (
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/stretchr/testify/require"
)

// Monitor runs a monitor command and returns what it printed.
func (c *Client) Monitor(command string) string {
	c.t.Helper()
	start := c.Console.Len()
	reply := c.Request("qRcmd," + hex.EncodeToString([]byte(command)))
	if reply != "OK" {
		text, err := hex.DecodeString(reply)
		require.NoError(c.t, err, "reply to monitor %s: %s", command, reply)
		c.Console.Write(text)
	}
	return c.Console.String()[start:]
}

// Probes runs "monitor probes".
func (c *Client) Probes() []Probe {
	c.t.Helper()
	return ParseProbes(c.t, c.Monitor("probes"))
}

// Status returns the fields of the reply to qTStatus. The key "T" has "1" during a run.
func (c *Client) Status() map[string]string {
	c.t.Helper()
	reply := c.Request("qTStatus")
	require.Regexp(c.t, "^T[01]", reply)
	fields := map[string]string{}
	for field := range strings.SplitSeq("T:"+reply[1:], ";") {
		key, value, _ := strings.Cut(field, ":")
		fields[key] = value
	}
	return fields
}

// Frames returns the number of frames in the buffer.
func (c *Client) Frames() int {
	c.t.Helper()
	return number(c.t, c.Status()["tframes"], 16)
}

// Trace defines an enabled tracepoint. Each action is as on the wire, such as "R1" or "M-1,ADDR,LEN".
func (c *Client) Trace(num int, addr uint64, actions ...string) {
	c.t.Helper()
	packet := fmt.Sprintf("QTDP:%x:%016x:E:0:0", num, addr)
	for _, action := range actions {
		c.OK(packet + "-")
		packet = fmt.Sprintf("QTDP:-%x:%016x:%s", num, addr, action)
	}
	c.OK(packet)
}

// PassSignals has every signal but SIGINT and SIGTRAP delivered without a stop.
func (c *Client) PassSignals() {
	c.t.Helper()
	const sigint, sigtrap, lastRealTime = 2, 5, 0x6d // in GDB's numbering
	var numbers []string
	for sig := 1; sig <= lastRealTime; sig++ {
		if sig != sigint && sig != sigtrap {
			numbers = append(numbers, fmt.Sprintf("%x", sig))
		}
	}
	c.OK("QPassSignals:" + strings.Join(numbers, ";"))
}

// ReadMemory returns the bytes at an address, all of which must be readable.
func (c *Client) ReadMemory(addr uint64, length int) []byte {
	c.t.Helper()
	var data []byte
	for len(data) < length {
		reply := c.Request(fmt.Sprintf("m%x,%x", addr+uint64(len(data)), min(length-len(data), 4096)))
		part, err := hex.DecodeString(reply)
		require.True(c.t, err == nil && len(part) > 0, "reading %#x: %q", addr, reply)
		data = append(data, part...)
	}
	return data
}

// RunTo continues to a temporary breakpoint.
func (c *Client) RunTo(addr uint64) {
	c.t.Helper()
	c.OK(fmt.Sprintf("Z0,%x,1", addr))
	require.Regexp(c.t, "^T05", c.Request("vCont;c"))
	c.OK(fmt.Sprintf("z0,%x,1", addr))
}

// PID returns the id of the process, which is that of its oldest thread.
func (c *Client) PID() int {
	c.t.Helper()
	reply := c.Request("qfThreadInfo")
	require.Regexp(c.t, "^m[0-9a-f]", reply)
	first, _, _ := strings.Cut(reply[1:], ",")
	return number(c.t, first, 16)
}

// RunNonStop switches to non-stop mode and lets every thread run.
func (c *Client) RunNonStop() {
	c.t.Helper()
	c.OK("QNonStop:1")
	for reply := c.Request("?"); reply != "OK"; reply = c.Request("vStopped") {
		require.Regexp(c.t, "^T", reply)
	}
	c.OK("vCont;c")
}

// StartRun starts a new run, with tracepoint i+1 at sites[i] and the same actions for all.
func (c *Client) StartRun(sites []uint64, actions ...string) {
	c.t.Helper()
	c.OK("QTinit")
	for i, addr := range sites {
		c.Trace(i+1, addr, actions...)
	}
	c.OK("QTStart")
}

// Circular makes the buffer circular, with a size in bytes.
func (c *Client) Circular(size int) {
	c.t.Helper()
	c.OK(fmt.Sprintf("QTBuffer:size:%x", size))
	c.OK("QTBuffer:circular:1")
}

// Tracepoints returns the tracepoint of each frame, in order.
func (c *Client) Tracepoints() []int {
	c.t.Helper()
	numbers := []int{}
	for n := range c.Frames() {
		reply := c.Request(fmt.Sprintf("QTFrame:%x", n))
		digits, ok := strings.CutPrefix(reply, fmt.Sprintf("F%xT", n))
		require.True(c.t, ok, "frame %d: %q", n, reply)
		numbers = append(numbers, number(c.t, digits, 16))
	}
	c.Request("QTFrame:ffffffff")
	return numbers
}
