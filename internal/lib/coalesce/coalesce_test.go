package coalesce

import (
	"bytes"
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"
)

type counted struct {
	net.Conn
	writes *atomic.Int32
}

func (c counted) Write(data []byte) (int, error) {
	c.writes.Add(1)
	return c.Conn.Write(data)
}

func TestResponsesArriveWholeAndMediumOnesInOneWrite(t *testing.T) {
	t.Parallel()
	text := bytes.Repeat([]byte("0123456"), maxBody)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		size, _ := strconv.Atoi(r.URL.RawQuery)
		w.Header().Set("Content-Length", r.URL.RawQuery)
		if err := Write(w, r, text[:size]); err != nil {
			t.Error(err)
		}
	}))
	var writes atomic.Int32
	server.Listener = Listener{server.Listener.(*net.TCPListener)}
	server.Config.ConnContext = func(ctx context.Context, c net.Conn) context.Context {
		c.(*conn).Conn = counted{c.(*conn).Conn, &writes}
		return ConnContext(ctx, c)
	}
	server.Start()
	defer server.Close()
	for _, size := range []int{0, minBody - 1, minBody, 4096, 5000, 10_000, maxBody, maxBody + 1, 10_000} {
		writes.Store(0)
		response, err := server.Client().Get(server.URL + "?" + strconv.Itoa(size))
		if err != nil {
			t.Fatal(err)
		}
		body, err := io.ReadAll(response.Body)
		response.Body.Close()
		if err != nil || !bytes.Equal(body, text[:size]) {
			t.Errorf("of %d bytes, %d came: %v", size, len(body), err)
		}
		if n := writes.Load(); size <= maxBody && n != 1 {
			t.Errorf("%d bytes took %d writes", size, n)
		}
	}
}
