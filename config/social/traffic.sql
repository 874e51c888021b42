-- Invented people for `p2e2 demo --serve`, and one step of what they do.
INSERT INTO person SELECT n, 'Person ' || n, 'LA', now(), false FROM generate_series(200, 399) n;
INSERT INTO devices SELECT n, n, 'LA', now() FROM generate_series(200, 399) n;
INSERT INTO statistics SELECT n, 0, 'LA' FROM generate_series(200, 399) n;
CREATE SEQUENCE post_ids START 100;

CREATE FUNCTION traffic() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    who int := 200 + floor(random() * 200);
    place text := (ARRAY['LA', 'NY', 'Berlin', 'Lagos', 'Osaka'])[1 + floor(random() * 5)];
    post int := nextval('post_ids');
BEGIN
    IF NOT EXISTS (SELECT FROM person WHERE id = who) THEN
        RETURN;
    ELSIF random() < 0.5 THEN
        UPDATE devices SET location = place, seen_at = clock_timestamp() WHERE owner = who;
    END IF;
    INSERT INTO posts VALUES (post, who, clock_timestamp(), floor(random() * 50), place);
    UPDATE statistics SET (total_likes, frequent_location) =
        (SELECT sum(likes), mode() WITHIN GROUP (ORDER BY location) FROM posts WHERE author = who)
    WHERE person = who;
    UPDATE person SET last_location = place, last_seen = clock_timestamp(),
                      travelling = place <> (SELECT frequent_location FROM statistics WHERE person = who)
    WHERE id = who;
    IF post % 50 = 0 THEN
        PERFORM p2e2.erase('posts', ARRAY[post::text], CASE WHEN random() < 0.7 THEN 'location' ELSE 'likes' END);
    END IF;
END $$;
