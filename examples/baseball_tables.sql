-- Sean Lahman's baseball database (CC BY-SA 3.0), from the CSV files in the folder :data.

CREATE TABLE people (
    player text PRIMARY KEY, birth_year integer, birth_month integer, birth_day integer,
    birth_country text, birth_state text, birth_city text, death_year integer, death_month integer,
    death_day integer, death_country text, death_state text, death_city text, first_name text,
    last_name text, given_name text, weight integer, height integer, bats text, throws text,
    debut date, final_game date, retro_id text, bbref_id text
);
CREATE TABLE franchises (franchise text PRIMARY KEY, name text, active text, association text);
CREATE TABLE teams (
    year integer, league text, team text, franchise text, division text, rank integer, games integer,
    home_games integer, wins integer, losses integer, won_division text, won_wild_card text,
    won_league text, won_series text, runs integer, at_bats integer, hits integer, doubles integer,
    triples integer, home_runs integer, walks integer, strikeouts integer, stolen integer,
    caught integer, hit_by_pitch integer, sacrifice_flies integer, runs_allowed integer,
    earned_runs integer, era numeric, complete_games integer, shutouts integer, saves integer,
    outs_pitched integer, hits_allowed integer, home_runs_allowed integer, walks_allowed integer,
    strikeouts_pitched integer, errors integer, double_plays integer, fielding numeric, name text,
    park text, attendance integer, batters_factor integer, pitchers_factor integer, bbref_id text,
    old_id text, retro_id text,
    PRIMARY KEY (year, team)
);
CREATE TABLE batting (
    player text, year integer, stint integer, team text, league text, games integer, at_bats integer,
    runs integer, hits integer, doubles integer, triples integer, home_runs integer,
    batted_in integer, stolen integer, caught integer, walks integer, strikeouts integer,
    intentional_walks integer, hit_by_pitch integer, sacrifice_hits integer,
    sacrifice_flies integer, double_plays integer
);
CREATE TABLE pitching (
    player text, year integer, stint integer, team text, league text, wins integer, losses integer,
    games integer, starts integer, complete_games integer, shutouts integer, saves integer,
    outs_pitched integer, hits integer, earned_runs integer, home_runs integer, walks integer,
    strikeouts integer, average_against numeric, era numeric, intentional_walks integer,
    wild_pitches integer, hit_by_pitch integer, balks integer, batters_faced integer,
    finishes integer, runs integer, sacrifice_hits integer, sacrifice_flies integer,
    double_plays integer
);
CREATE TABLE fielding (
    player text, year integer, stint integer, team text, league text, position text, games integer,
    starts integer, outs integer, putouts integer, assists integer, errors integer,
    double_plays integer, passed_balls integer, wild_pitches integer, stolen integer,
    caught integer, zone_rating integer
);
CREATE TABLE salaries (year integer, team text, league text, player text, salary integer);
CREATE TABLE all_stars (
    player text, year integer, game_number integer, game text, team text, league text,
    played integer, position integer
);
CREATE TABLE awards (player text, award text, year integer, league text, tie text, notes text);
CREATE TABLE hall_of_fame (
    player text, year integer, voted_by text, ballots integer, needed integer, votes integer,
    inducted text, category text, note text
);
CREATE TABLE managers (
    player text, year integer, team text, league text, turn integer, games integer, wins integer,
    losses integer, rank integer, also_played text
);
CREATE TABLE schools (school text PRIMARY KEY, name text, city text, state text, country text);
CREATE TABLE college (player text, school text, year integer);

\cd :data
\copy people FROM People.csv CSV HEADER
\copy franchises FROM TeamsFranchises.csv CSV HEADER
\copy teams FROM Teams.csv CSV HEADER
\copy batting FROM Batting.csv CSV HEADER
\copy pitching FROM Pitching.csv CSV HEADER
\copy fielding FROM Fielding.csv CSV HEADER
\copy salaries FROM Salaries.csv CSV HEADER
\copy all_stars FROM AllstarFull.csv CSV HEADER
\copy awards FROM AwardsPlayers.csv CSV HEADER
\copy hall_of_fame FROM HallOfFame.csv CSV HEADER
\copy managers FROM Managers.csv CSV HEADER
\copy schools FROM Schools.csv CSV HEADER
\copy college FROM CollegePlaying.csv CSV HEADER

SELECT format('CREATE INDEX ON %s (%s)', name, columns)
FROM (VALUES ('player, year', '{batting,pitching,fielding,salaries,all_stars,awards,hall_of_fame,managers,college}'),
             ('year, team', '{batting,pitching,fielding,salaries,managers}')) AS indexes (columns, names),
     unnest(names::text[]) AS name \gexec
VACUUM ANALYZE;
