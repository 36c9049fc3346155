"""The words that studios use for instruments, in lower case and without accents.

`bass+drum` is a phrase, which outranks its own words and may be written as one word. Plurals in
-s and -es, and compounds of listed words ("leadvox", "Akustikgitarre"), need no entry.
"""

MIX = "mix"
CLICK = "click"
BACKING = "accompaniment"
ROOM = "room"
AMBIENCE = "ambience"

FAMILIES = {
    "percussion": "drums",
    ROOM: "drums",
    "piano": "keys",
    "organ": "keys",
    "synth": "keys",
    "brass": "winds",
    "woodwinds": "winds",
}
"""Where an instrument goes when it is not a source itself, before it falls to the rest."""

NAMES = {
    "drums": """
        drum drm drumset drumkit drummer kit kick kik kck bd snare snr sn sd hat hh hihat hi+hat
        chh ohh cymbal cym cymb ride crash overhead ovh ohl ohr rimshot sidestick
        cross+stick breakbeat drum+machine linndrum tr+808 tr+909 bass+drum bass+drm bass+dr
        floor+tom rack+tom tom+tom synth+tom 808+tom tom+808 hi+tom low+tom kick+drum
        schlagzeug trommel bass+trommel becken standtom hangetom
        batterie grosse+caisse caisse+claire charley charleston cymbale
        bateria bombo caja redoblante tarola platillo plato bumbo caixa prato chimbal
        batteria cassa grancassa rullante piatti piatto panoramici trummor trommer slagwerk
        барабаны ударные бочка ドラム キック スネア 鼓 드럼""",
    "percussion": """
        percussion perc prc percu clap handclap snap fingersnap shaker shkr tambourine tamb tambo
        conga bongo cowbell cow+bell cajon djembe tabla timbale clave cabasa guiro maraca
        triangle woodblock wood+block agogo darbuka doumbek bodhran castanet taiko udu surdo
        pandeiro cuica shekere caxixi vibraslap washboard stomp gong tam+tam sleigh+bell rainstick
        timpani timp tympani schlagwerk perkussion pauke schellenkranz tamburin klatschen rassel
        tambour tambourin percusion pandereta pandero palmas timbal tambor percussioni
        percussione tamburello tamburo percussao перкуссия""",
    "bass": """
        bass bs bassline bassist subbass reese bass+guitar bass+gtr bass+gt bass+git bass+gitarre
        guitar+bass double+bass string+bass upright+bass contrabass kontrabass ebass pbass jbass
        organ+bass bass+organ basse contrebasse guitare+basse bajo contrabajo guitarra+baja
        guitarron basso contrabbasso baixo contrabaixo bas basgitaar бас ベース 贝斯 베이스""",
    "vocals": """
        vocal vocalist vox voc voice vocoder bv bgv bvox lvox bvoc lvoc ldv lv singer singing
        choir chant rap rapper adlib ad+lib acapella acappella cappella spoken speech speaker
        narration scream yodel beatbox beatboxing talkbox bass+vocal bass+vox bass+voice
        bass+singer choir+bass gesang stimme sanger sangerin chor sprache voix choeur chanteur
        chanteuse voz voces coro cantante voce voci cori canto vocais vokal zang
        вокал голос ボーカル コーラス 人声 보컬""",
    "guitar": """
        guitar gtr gt gtar guit git egtr agtr egt agt egit agit eguitar aguitar acg strat
        stratocaster telecaster les+paul dobro pedal+steel lap+steel vox+ac vox+amp gitarre
        gitarren guitare guitarra chitarra chitarre violao gitaar gitarr гитара ギター 吉他""",
    "piano": """
        piano pno pianoforte epiano rhodes wurlitzer wurli wurly steinway klavier flugel
        пианино ピアノ 钢琴 피아노""",
    "organ": "organ hammond farfisa harmonium vox+continental vox+organ orgel orgue organo",
    "keys": """
        clavinet clav harpsichord cembalo clavecin clavicembalo mellotron celesta celeste
        mellotron+choir""",
    "synth": "synth+choir synth+voice theremin",
    "strings": """
        violin vln viola vla cello celli vlc violoncello fiddle erhu pizzicato pizz streicher geige
        geigen violine violinen bratsche violon violoncelle cordes cuerdas violonchelo violino
        violini archi""",
    "brass": """
        brass horn trumpet tpt trp trombone tbn tuba sousaphone euphonium cornet flugelhorn
        flugel+horn bass+trombone bass+tbn bass+trumpet bass+tuba blaser blechblaser trompete
        trompeten posaune posaunen bass+posaune horner cuivre trompette cor trombone+basse trompeta
        trombon trombon+bajo trompa metales tromba trombe trombone+basso corno ottoni
        bass+bone bass+tpt""",
    "woodwinds": """
        woodwind reed flute piccolo recorder clarinet oboe bassoon contrabassoon double+bassoon sax
        saxophone harmonica bagpipe panpipe whistle dizi duduk shakuhachi bansuri ocarina
        english+horn cor+anglais bass+clarinet bass+flute bass+sax bass+saxophone bass+recorder
        bass+oboe bass+harmonica holzblaser flote floete klarinette fagott saxofon saxophon
        mundharmonika bass+klarinette bass+flote hautbois basson clarinette clarinette+basse saxo
        flauta clarinete clarinete+bajo fagot armonica vientos flauto clarinetto fagotto
        clar bsn bass+cl bass+clar clarinetto+basso sassofono fiati""",
    "other": """
        banjo mandolin mando ukulele ukelele uke harp sitar oud lute bouzouki koto guzheng zither
        dulcimer autoharp yangqin liuqin zhongruan charango cavaquinho accordion bandoneon melodica
        concertina didgeridoo kazoo marimba vibraphone vibes xylophone glockenspiel glock kalimba
        mallet handpan hang+drum steel+drum steel+pan tongue+drum tubular+bell music+box
        pitched+percussion tuned+percussion melodic+percussion chromatic+percussion pitched+perc
        tuned+perc mallet+percussion melodie+schlagwerk stabspiel vibraphon xylophon harfe
        akkordeon mandoline harpe accordeon arpa acordeon mandolina bajo+sexto fisarmonica
        mandolino""",
    BACKING: """
        instrumental instru accompaniment karaoke playback backing+track no+vocal no+vox minus+vocal
        without+vocal ohne+gesang sans+voix sin+voz""",
    MIX: """
        mixture mixdown full+mix rough+mix final+mix stereo+mix tv+mix full+song vocal+up vox+up
        vocal+down with+vocal with+vox
        no+drum no+bass minus+drum minus+bass without+drum without+bass""",
    CLICK: """
        metronome metronom metronomo click+track clicktrack count+in count+off timecode smpte
        talkback claqueta""",
}
"""Words that name an instrument outright."""

KINDS: tuple[dict[str, str], ...] = (
    {"bass": "sub 808 303", "drums": "909 707"},
    {
        "synth": """
            synth syn synthesizer synthesiser synthie synthe synthetiseur sintetizador sinte
            sintetizzatore pad arp arpeggio arpeggiator moog minimoog juno jupiter prophet
            minilogue serum supersaw saw nappe flache синт シンセ""",
        "keys": "key keyboard kbd tasten clavier teclado tastiera tastiere клавиши",
        "strings": "string str",
        "woodwinds": "wind",
        "other": "other orchestra orchester orchestre orquesta sub+drop",
    },
    {"drums": "tom rack floor rim beat china splash brush groove amen top+loop"},
)
"""Words that count only where nothing is named, strongest first: "808 Kick", "Synth Bass", "Tom
Vocals"."""

HINTS: tuple[dict[str, str], ...] = (
    {
        "vocals": "harmony harmonies harm ooh aah ahh shout whisper hum humming gang",
        "guitar": "acoustic strum",
        "synth": "pluck stab chord drone seq sequence sequencer",
        "other": "bell chime scratch turntable",
    },
    {"drums": "oh fill tops"},
    {
        "other": """
            fx sfx efx effect effekt effet efecto effetti riser rise uplifter downlifter sweep swell
            whoosh impact transition slide noise atmos atmosphere texture crowd applause foley vinyl
            crackle""",
    },
)
"""Words that count only where there is nothing better, strongest first."""

ALONE = {
    CLICK: "click clic klick clk cue",
    ROOM: "room raum",
    AMBIENCE: "ambience ambient amb ambiance ambiente",
    MIX: "mix master mastered reference ref rough preview bounce mezcla mixage demo",
}
"""Words that count only with no unknown word beside them: "Zurna Room" is not the drum room."""

QUALIFIERS = """
    l r left right mono stereo st mid side center centre top bottom bot btm up down in out inside
    outside front back rear near far close hi high lo low open closed main alt dry wet raw di amp
    mic cab dt dbl double doubled dub overdub take tk comp edit final full print bus buss sum group
    stem track trk audio file wav multitrack export v version bpm bit khz hz k sm u md re akg km
    lead ld backing bg bck bkg background rhythm rhy solo intro verse chorus bridge outro hook
    elec electric el ac acc clean dist fuzz male female soprano alto tenor baritone bari grand
    upright loop sample trigger trig reverb verb delay and the und et y set guide section
    slap fretless picked finger muted nylon steel deep big fat
    akustik elektro haupt hintergrund begleit rhythmus quer block links rechts oben unten
"""
"""Words that say nothing about the instrument, but may be joined to one: "kickin", "leadvox"."""

CONTAINERS = "stem track audio file wav multitrack export raw dry wet bounce"
"""What a song's sub-folders are called, apart from instruments."""

SYNONYMS = {
    "vocals": "vocal vox voice voices singing gesang voix chant voz voces voce",
    "drums": "drum schlagzeug batterie bateria batteria",
    "bass": "basse bajo basso",
    "other": "others residual",
    BACKING: "instrumental instrum inst no_vocals no_vocal",
}
"""Other names for a whole source. "No kick" does not say that the drums rest; "no vox" will do."""

OVERHEADS = ("overhead", "ovh", "oh", "ohl", "ohr", "panoramici")
"""Signs of a kit in a room. Without them, "Ambience" may as well be a synthesizer."""
