package config

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/avow/avow/internal/awsenv"
	"github.com/avow/avow/internal/fetch"
	"github.com/avow/avow/internal/textfile"
)

// A Source is where a configuration is kept: a path, or s3://bucket/key.
type Source struct {
	Name string
	AWS  *awsenv.Env
}

func isS3(name string) bool { return strings.HasPrefix(name, "s3://") }

// PollInterval is how often the source should be read again.
func (s Source) PollInterval() time.Duration {
	if isS3(s.Name) {
		return 30 * time.Second
	}
	return 2 * time.Second
}

// Load reads and parses the configuration.
func (s Source) Load(ctx context.Context) (*Config, error) {
	data, err := s.Read(ctx)
	if err != nil {
		return nil, err
	}
	return Parse(s.Name, data)
}

// Read returns the source's bytes.
func (s Source) Read(ctx context.Context) ([]byte, error) {
	var data []byte
	var err error
	switch {
	case s.Name == "":
		return nil, errors.New("no configuration is named; give --config or set AVOW_CONFIG to a path or s3://bucket/key")
	case isS3(s.Name):
		data, err = s.readS3(ctx)
	default:
		data, err = textfile.ReadBytes(s.Name, MaxSize)
	}
	if err != nil {
		return nil, fmt.Errorf("reading the configuration: %w", err)
	}
	return data, nil
}

func (s Source) readS3(ctx context.Context) ([]byte, error) {
	bucket, key, _ := strings.Cut(strings.TrimPrefix(s.Name, "s3://"), "/")
	if bucket == "" || key == "" {
		return nil, fmt.Errorf("%s must be s3://bucket/key", s.Name)
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	client, err := s.AWS.S3(ctx, MaxSize)
	if err != nil {
		return nil, err
	}
	object, err := client.GetObject(ctx, &s3.GetObjectInput{Bucket: aws.String(bucket), Key: aws.String(key)})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", s.Name, err)
	}
	defer object.Body.Close()
	return fetch.ReadAll(object.Body, MaxSize)
}

// FilesChanged reports whether a file that the configuration names now differs.
func (c *Config) FilesChanged() bool {
	for path, digest := range c.Files {
		if data, err := textfile.Read(path, fetch.MaxReply); err != nil || sha256.Sum256(data) != digest {
			return true
		}
	}
	return false
}
