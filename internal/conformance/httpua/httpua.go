// Package httpua makes the HTTP requests of a test: XCAP, and the JSON API.
//
// It returns each response as a ua.Message, so that a test checks HTTP and SIP
// responses alike. An Admin stores documents and reads the GMS's dynamic data.
package httpua

import (
	"io"
	"net/http"
	"strings"

	"mcxd/internal/conformance/ua"
)

// Do makes one request. An empty bearer sends no token.
func Do(client *http.Client, method, url, bearer, body string, headers ...ua.Header) (*ua.Message, error) {
	request, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	if bearer != "" {
		request.Header.Set("Authorization", "Bearer "+bearer)
	}
	for _, h := range headers {
		request.Header.Add(h.Name, h.Value)
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	reply := &ua.Message{Start: response.Proto + " " + response.Status, Body: string(content)}
	for name, values := range response.Header {
		for _, value := range values {
			reply.Add(name, value)
		}
	}
	return reply, err
}

// ContentType returns that header.
func ContentType(mediaType string) ua.Header {
	return ua.Header{Name: "Content-Type", Value: mediaType}
}
